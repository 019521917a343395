"""Check the options of a fit."""

import numbers
from typing import Any, NamedTuple

from bartsobol.arguments import whole_number
from bartsobol_engine.errors import InputError, suggestion
from bartsobol_engine.hard.sampler.grid import GRIDS, MAX_CUTS
from bartsobol_engine.hard.sampler.model import Settings
from bartsobol_storage.stores.identity import options_identity

_INFINITY = float("inf")
# Open intervals. A smaller k would let the sums of trees overflow their fixed point.
_BOUNDS = {
    "k": (0.1, _INFINITY),
    "base": (0, 1),
    "power": (-1e-300, 50),
    "sigma_df": (0, _INFINITY),
    "sigma_quantile": (0, 1),
    "sigma_guess": (0, _INFINITY),
    "sparse_a": (0, _INFINITY),
    "sparse_b": (0, _INFINITY),
}


class Schedule(NamedTuple):
    """How long the chains run, and on which cuts."""

    draws: int = 500
    burn: int = 1000
    thin: int = 10
    chains: int = 4
    seed: int = 1
    cuts: int = 100
    grid: str = "auto"

    @property
    def iterations(self) -> int:
        """In each chain."""
        return self.burn + self.draws * self.thin


def check_options(options: dict[str, Any]) -> tuple[Settings, Schedule]:
    """Fill in the defaults for options that are absent or None."""
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in (known := Settings._fields + Schedule._fields):
            raise InputError(f"The sampler has no option {name!r}. {suggestion(name, known)}")
        if name in _BOUNDS:
            given[name] = _within(value, name, *_BOUNDS[name])
        elif name not in ("grid", "sparse"):
            given[name] = whole_number(value, name, 0 if name in ("burn", "seed") else 1)
    settings = Settings(**{name: given[name] for name in Settings._fields if name in given})
    schedule = Schedule(**{name: given[name] for name in Schedule._fields if name in given})
    if schedule.grid not in GRIDS:
        raise InputError(f"grid must be one of {', '.join(GRIDS)}, and not {schedule.grid!r}.")
    if schedule.cuts > MAX_CUTS:
        raise InputError(f"cuts must be at most {MAX_CUTS:,}, and not {schedule.cuts:,}.")
    if settings.sparse not in (True, False):
        raise InputError(f"sparse must be True or False, and not {settings.sparse!r}.")
    return settings._replace(sparse=bool(settings.sparse)), schedule


def options_job(settings: Settings, schedule: Schedule) -> dict[str, str]:
    """Return the options' entry in the identity of a job."""
    defaults = Settings._field_defaults | Schedule._field_defaults
    options = settings._asdict() | schedule._asdict()
    return {"the sampler's options": options_identity(options, defaults)}


def _within(value: Any, name: str, low: float, high: float) -> float:
    if not (isinstance(value, numbers.Real) and low < float(value) < high):
        bounds = f"above {low:g}" if low >= 0 else "of 0 or more"
        bounds += f" and below {high:g}" if high < _INFINITY else ""
        raise InputError(f"{name} must be a number {bounds}, and not {value!r}.")
    return float(value)
