"""`python -m bartsobol` is the command line."""

from bartsobol.cli import main

if __name__ == "__main__":
    main()
