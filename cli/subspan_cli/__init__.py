"""The `subspan` command.

Start with `main`, which lists every command and the function in `commands` that implements it. `flags` turns
that function's parameters into flags, and `options` declares those that several commands share. All output
goes through `terminal`, and `failures` turns an error into a message and an exit status.
"""
