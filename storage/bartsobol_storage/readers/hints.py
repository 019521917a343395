"""What the user tells a reader, beyond the source itself."""

from typing import Any, NamedTuple

from bartsobol_storage.inputs.training import Training


class Hints(NamedTuple):
    """The arguments of `read`, opened."""

    training: Training | None
    encoding: str | None
    levels: dict[str, tuple[str, ...]]  # the order of each factor's levels in R
    trace: Any = None  # what pm.sample returned
    is_inner: bool = False  # it is part of a pipeline or a bag, which may know its levels
