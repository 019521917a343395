"""Hear what readers notice in a model or a table."""

import contextlib
from collections.abc import Iterable, Iterator

from bartsobol.caveats.wording import caveat
from bartsobol_engine.errors import listener, warn
from bartsobol_storage.inputs.header import Caveat


@contextlib.contextmanager
def collecting_caveats(into: list[Caveat], is_quiet: bool = False) -> Iterator[None]:
    """Add to a list, once each, the caveats of which `errors.notice` is told meanwhile.

    Unless quiet, also warn of each at once.
    """

    def hear(code: str, inputs: Iterable[str], facts: dict[str, object]) -> None:
        heard = caveat(code, inputs, **facts)
        if heard in into:
            return
        into.append(heard)
        if not is_quiet:
            warn(heard.text)

    token = listener.set(hear)
    try:
        yield
    finally:
        listener.reset(token)
