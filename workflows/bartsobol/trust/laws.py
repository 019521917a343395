"""Input laws that the fit cannot speak for."""

import numpy as np

from bartsobol_engine.errors import quoted
from bartsobol_engine.laws import Distribution, JointLaw, Law, Uniform
from bartsobol_storage.inputs.header import Header, Input

_LEAST_INSIDE = 0.05
_BEYOND = (
    "The law of {} lies almost wholly outside the range that the posterior records. The fit knows "
    "nothing there, so the indices cannot be trusted. Check the law's units."
)


def law_caveats(header: Header, joint: JointLaw) -> list[str]:
    pairs = zip(header.inputs, joint.laws, strict=True)
    beyond = [each.name for each, law in pairs if _is_beyond(law, each)]
    return [_BEYOND.format(quoted(beyond))] if beyond else []


def _is_beyond(law: Law, target: Input) -> bool:
    """Say whether a law puts nearly all its mass where the fit has seen nothing."""
    low, high = target.range or (0.0, 0.0)
    if not (low < high and isinstance(law, Uniform | Distribution)) or law == target.range:
        return False
    return bool(
        np.ptp(law.mass_left(np.array([low, high]), np.array([True, False]))) < _LEAST_INSIDE
    )
