"""One module for each command. They import the numerics inside their functions, to keep `--help` quick."""
