"""The entry point for `python -m subspan_cli`, which the demo uses to start its processes."""

from subspan_cli.main import main

if __name__ == "__main__":
    main()
