"""Hear what readers notice in a model or a table."""

import contextlib
from collections.abc import Iterable, Iterator

from bartsobol.caveats.wording import caveat
from bartsobol_engine.errors import listener, warn
from bartsobol_storage.inputs.header import Caveat


@contextlib.contextmanager
def collecting_caveats(into: list[Caveat], is_quiet: bool = False) -> Iterator[None]:
    """Collect what readers notice meanwhile, to be stored. Unless quiet, warn of it at once."""

    def hear(code: str, inputs: Iterable[str], facts: dict[str, object]) -> None:
        if (heard := caveat(code, inputs, **facts)) not in into:
            into.append(heard)
            if not is_quiet:
                warn(heard.text)

    token = listener.set(hear)
    try:
        yield
    finally:
        listener.reset(token)
