"""Say what a run that was stopped has left behind."""

import contextlib
from collections.abc import Iterator
from typing import Any

from bartsobol.cli.terminal import say
from bartsobol_engine.errors import UserFacingError


@contextlib.contextmanager
def telling_what_is_kept(out: str | None, options: dict[str, Any] | None) -> Iterator[None]:
    """On Ctrl-C, say what the store at `out` holds, and how to carry on."""
    try:
        yield
    except KeyboardInterrupt:
        with contextlib.suppress(UserFacingError):
            say(f"Interrupted. {_kept(out, options)}")
        raise


def _kept(out: str | None, options: dict[str, Any] | None) -> str:
    if out is None:
        return "Nothing was kept. With --out, a stopped run can carry on."
    from bartsobol_storage.stores import ledger
    from bartsobol_storage.stores.location import locate
    from bartsobol_storage.stores.schema import NESTED_POSTERIOR

    location = locate(out, options)
    if ledger.read_seal(location):
        return f"{location.name} holds a finished store."
    inside = location.child(NESTED_POSTERIOR)
    if ledger.read_seal(inside):
        return f"{location.name} keeps the whole posterior. The same command carries on from there."
    n_done = len(ledger.signed_tasks(location)) + len(ledger.signed_tasks(inside))
    if n_done:
        return f"{location.name} keeps {n_done:,} finished task(s). The same command does the rest."
    return "No task had finished, so nothing was kept. The same command starts again."
