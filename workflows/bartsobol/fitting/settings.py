"""Check the options of a fit, and choose its model."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from bartsobol.arguments import whole_number
from bartsobol_engine.errors import InputError, suggestion
from bartsobol_engine.hard.sampler import chain as classic
from bartsobol_engine.hard.sampler.grid import GRIDS, MAX_CUTS
from bartsobol_engine.models import HARD, SOFT
from bartsobol_engine.sampling.interface import Cost, Sampler
from bartsobol_engine.soft.sampler import chain as soft
from bartsobol_storage.stores.identity import options_identity

AUTO, CLASSIC = "auto", "classic"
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
    """How long the chains run."""

    draws: int = 500
    burn: int = 1000
    thin: int = 10
    chains: int = 4
    seed: int = 1

    @property
    def iterations(self) -> int:
        """In each chain."""
        return self.burn + self.draws * self.thin


class _Choice(NamedTuple):
    kind: str
    settings: Any
    schedule: Schedule
    make_sampler: Callable[..., Sampler]
    cost: Callable[[int, int, int], Cost]


# The models that `fit` offers, with their defaults.
CHOICES = {
    SOFT: _Choice(SOFT, soft.Settings(), Schedule(thin=2), soft.make_sampler, soft.cost),
    CLASSIC: _Choice(HARD, classic.Settings(), Schedule(), classic.make_sampler, classic.cost),
}


class FitOptions(NamedTuple):
    """A model, with all its options."""

    model: str
    settings: Any
    schedule: Schedule
    why: str = ""  # the reason for the classic model, if "auto" chose it

    def as_dict(self) -> dict[str, Any]:
        return {"model": self.model, **self.settings._asdict(), **self.schedule._asdict()}

    def job(self) -> dict[str, str]:
        """Return the options' entry in the identity of a job."""
        return {"the sampler's options": options_identity(self.as_dict(), {"model": CLASSIC})}


def check_options(options: Mapping[str, Any]) -> FitOptions:
    """Fill in the defaults for options that are absent or None."""
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    model, why = given.pop("model", AUTO), ""
    # Soft trees are always sparse.
    own = [n for n in classic.Settings._fields if n in given and (n != "sparse" or not given[n])]
    if model == AUTO:
        model, why = (CLASSIC, f"its option {own[0]} was given") if own else (SOFT, "")
    settings, schedule = CHOICES[model].settings, CHOICES[model].schedule
    if refused := [name for name in own if name not in settings._fields]:
        raise InputError(
            f"{refused[0]} is an option of the classic model, and soft trees need no tuning. "
            'Leave it out, or choose model="classic".'
        )
    settings, schedule = (
        each._replace(**{name: given[name] for name in each._fields if name in given})
        for each in (settings, schedule)
    )
    return FitOptions(model, settings, schedule, why)


def _checked(name: str, value: Any) -> Any:
    if name not in (known := ("model", *classic.Settings._fields, *Schedule._fields)):
        raise InputError(f"The sampler has no option {name!r}. {suggestion(name, known)}")
    if name in _BOUNDS:
        return _within(value, name, *_BOUNDS[name])
    if name == "sparse":
        if value not in (True, False):
            raise InputError(f"sparse must be True or False, and not {value!r}.")
        return bool(value)
    if allowed := {"grid": GRIDS, "model": (AUTO, *CHOICES)}.get(name):
        if value not in allowed:
            raise InputError(f"{name} must be one of {', '.join(allowed)}, and not {value!r}.")
        return value
    count = whole_number(value, name, 0 if name in ("burn", "seed") else 1)
    if name == "cuts" and count > MAX_CUTS:
        raise InputError(f"cuts must be at most {MAX_CUTS:,}, and not {count:,}.")
    return count


def _within(value: Any, name: str, low: float, high: float) -> float:
    if not (isinstance(value, numbers.Real) and low < float(value) < high):
        bounds = f"above {low:g}" if low >= 0 else "of 0 or more"
        bounds += f" and below {high:g}" if high < _INFINITY else ""
        raise InputError(f"{name} must be a number {bounds}, and not {value!r}.")
    return float(value)
