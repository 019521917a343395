"""Check the options of a fit, and choose its model."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from bartsobol.arguments import whole_number
from bartsobol_engine.errors import InputError, suggestion
from bartsobol_engine.hard.sampler import chain as classic
from bartsobol_engine.hard.sampler.grid import GRIDS, MAX_CUTS
from bartsobol_engine.messages import worded
from bartsobol_engine.models import HARD, SOFT
from bartsobol_engine.sampling.interface import Cost, Sampler
from bartsobol_engine.soft.sampler import chain as soft
from bartsobol_storage.stores.identity import Job, options_job

AUTO = "auto"
CLASSIC = "classic"
# Open intervals. A smaller k would let the sums of trees overflow their fixed point.
_BOUNDS = {
    "k": (0.1, math.inf),
    "base": (0, 1),
    "power": (-1e-300, 50),
    "sigma_df": (0, math.inf),
    "sigma_quantile": (0, 1),
    "sigma_guess": (0, math.inf),
    "sparse_a": (0, math.inf),
    "sparse_b": (0, math.inf),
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
    """A model that `fit` offers, with its defaults."""

    kind: str  # of trees
    settings: Any
    schedule: Schedule
    make_sampler: Callable[..., Sampler]
    cost: Callable[[int, int, int], Cost]
    # Raise this with any change to the draws for a seed, or to a default. Then describe the
    # revision that was released in `stores.earlier`, so that its fits are still recognised.
    revision: int


CHOICES = {
    SOFT: _Choice(SOFT, soft.Settings(), Schedule(thin=2), soft.make_sampler, soft.cost, 1),
    CLASSIC: _Choice(HARD, classic.Settings(), Schedule(), classic.make_sampler, classic.cost, 1),
}


class FitOptions(NamedTuple):
    """A model, with all its options."""

    model: str
    settings: Any
    schedule: Schedule
    given: dict[str, Any]  # those that the call named
    why: str = ""  # the reason for the classic model, if "auto" chose it

    @property
    def revision(self) -> Job:
        """The sampler's entry in the identity of a job. Its first revision has none."""
        revision = CHOICES[self.model].revision
        return {"the sampler's revision": str(revision)} if revision > 1 else {}

    def as_dict(self) -> dict[str, Any]:
        return {"model": self.model, **self.settings._asdict(), **self.schedule._asdict()}

    def job(self) -> Job:
        """Return the options' entry in the identity of a job."""
        return options_job(self.as_dict())


def check_options(options: Mapping[str, Any]) -> FitOptions:
    """Check options by name, and fill in the defaults for those that are absent or None."""
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    classic_options = _classic_options(given)
    model = given.get("model", AUTO)
    why = ""
    if model == AUTO and classic_options:
        model = CLASSIC
        why = f"its option {classic_options[0]} was given"
    elif model == AUTO:
        model = SOFT

    choice = CHOICES[model]
    for name in classic_options:
        if name not in choice.settings._fields:
            raise InputError(
                worded(
                    "{name} is an option of the classic model, and soft trees need no tuning. "
                    'Leave it out, or choose {model="classic"}.',
                    name=name,
                )
            )
    settings = _with_given(choice.settings, given)
    schedule = _with_given(choice.schedule, given)
    return FitOptions(model, settings, schedule, given, why)


def _classic_options(given: Mapping[str, Any]) -> list[str]:
    """List the given options that belong to the classic model. Soft trees are always sparse."""
    names = [name for name in classic.Settings._fields if name in given]
    return [name for name in names if not (name == "sparse" and given[name])]


def _with_given(defaults: Any, given: Mapping[str, Any]) -> Any:
    return defaults._replace(**{name: given[name] for name in defaults._fields if name in given})


def _checked(name: str, value: Any) -> Any:
    """Return an option's value in its proper type, or refuse it."""
    known = ("model", *classic.Settings._fields, *Schedule._fields)
    if name not in known:
        raise InputError(f"The sampler has no option {name!r}. {suggestion(name, known)}")
    if name in _BOUNDS:
        return _within(value, name, *_BOUNDS[name])
    if name == "sparse":
        if value not in (True, False):
            raise InputError(f"sparse must be True or False, and not {value!r}.")
        return bool(value)
    if name in ("grid", "model"):
        allowed = GRIDS if name == "grid" else (AUTO, *CHOICES)
        if value not in allowed:
            raise InputError(f"{name} must be one of {', '.join(allowed)}, and not {value!r}.")
        return value
    count = whole_number(value, name, 0 if name in ("burn", "seed") else 1)
    if name == "cuts" and count > MAX_CUTS:
        raise InputError(f"cuts must be at most {MAX_CUTS:,}, and not {count:,}.")
    return count


def _within(value: Any, name: str, low: float, high: float) -> float:
    if isinstance(value, numbers.Real) and low < float(value) < high:
        return float(value)
    bounds = f"above {low:g}" if low >= 0 else "of 0 or more"
    if high < math.inf:
        bounds += f" and below {high:g}"
    raise InputError(f"{name} must be a number {bounds}, and not {value!r}.")
