"""`python -m subspan_cli`, which is how the demo starts its processes without searching the PATH."""

from subspan_cli.main import main

if __name__ == "__main__":
    main()
