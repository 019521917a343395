"""The options of the commands that fit."""

from typing import Any

from bartsobol.cli import values
from bartsobol.cli.options import Sampler
from bartsobol_engine.errors import InputError
from bartsobol_storage.access.addresses import Options
from bartsobol_storage.access.files import File
from bartsobol_storage.readers.recognise import is_table_of_runs


def names_runs(sources: list[str], encoding: str | None, options: Options) -> bool:
    """Say whether the sources are a table of runs, and not posteriors."""
    if not is_table_of_runs(File(sources[0], options), encoding):
        return False
    if len(sources) > 1:
        raise InputError("One table of runs is fitted at a time. Join the tables first.")
    return True


def sampler_flags(flags: Sampler) -> dict[str, Any]:
    """Return the options of a fit that were given, by their own flags or by --setting."""
    named: dict[str, Any] = flags._asdict() | {"sparse": flags.sparse or None}
    del named["settings"]
    return values.given(**named) | values.settings(flags.settings)
