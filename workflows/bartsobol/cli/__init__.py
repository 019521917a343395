"""The command line. Only Typer and Rich load before a command runs."""

from bartsobol.cli.app import main

__all__ = ["main"]
