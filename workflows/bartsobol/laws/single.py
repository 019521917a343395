"""The law of one input, from any form in which a user may give it."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol.laws.files import families
from bartsobol.laws.foreign import ByInversion, translated
from bartsobol_engine.errors import InputError, quoted, suggestion
from bartsobol_engine.laws import Categorical, Discrete, Distribution, Law, Uniform
from bartsobol_engine.messages import Either, Message, Part, python_only, worded
from bartsobol_storage.inputs.header import Input, Marginal, level_label
from bartsobol_storage.stores.identity import digest, digest_of

EMPIRICAL = "empirical"
FORMS = Either(
    '(low, high), a scipy.stats distribution, {level: weight} or "empirical"',
    '[low, high], {distribution = "norm", loc = 0, scale = 1}, {level = weight} or "empirical"',
)
_RECORDED_SHARES = np.linspace(0.01, 0.99, 15)
_TAIL_SHARES = np.array([1e-6, 1e-4, 1e-3])
_PROBES_BETWEEN_QUANTILES = 32
_SLACK = 1e-6


class Described(NamedTuple):
    """A law, and the words and numbers by which a result records it."""

    law: Law
    record: dict[str, Any]


def make_law(target: Input, form: Any, marginal: Marginal | None) -> Described:
    """Make a law from any form that a user may give for one input, or None for its default.

    Only "empirical" needs the input's `marginal` in the runs.
    """
    if form is None:
        choices = target.levels or target.two_values or target.whole_values
        form = dict.fromkeys(choices, 1.0) if choices else target.range
    if isinstance(form, str):
        return _empirical(target, form, marginal)
    try:
        form = translated(form)
    except InputError as fault:
        raise _bad(target, str(fault)) from None
    if _is_sample(form, target):
        remedy = python_only("for samples, pass their value_counts()")
        raise _bad(target, "a Series must hold weights by level; ", remedy)
    if isinstance(form, Mapping | pd.Series):
        return _weighted(target, list(form.items()))
    if target.levels:
        raise _bad(target, f"it is categorical, so weigh its levels: {quoted(target.levels)}")
    return _distribution(target, form) if hasattr(form, "cdf") else _range(target, form)


def _is_sample(form: Any, target: Input) -> bool:
    """Say whether a form is a Series of the input's values, and not of weights on them."""
    if not isinstance(form, pd.Series):
        return False
    return isinstance(form.index, pd.RangeIndex) or form.name == target.name


def is_opaque(record: Mapping[str, Any]) -> bool:
    """Say whether a record is of a distribution whose parameters it does not hold."""
    return "quantiles" in record and "family" not in record


def fingerprint(law: Distribution) -> str:
    """Identify a distribution by its cdf at some hundreds of points, out to its far tails."""
    shares = np.concatenate([_TAIL_SHARES, _RECORDED_SHARES, 1 - _TAIL_SHARES[::-1]])
    knots = law.quantile(shares)
    knots = knots[np.isfinite(knots)]
    points = np.linspace(knots[:-1], knots[1:], _PROBES_BETWEEN_QUANTILES).ravel()
    mass = law.mass_left(points, np.zeros(len(points), bool))
    return digest_of([[f"{knot:.10g}" for knot in knots], [f"{share:.9f}" for share in mass]])


def _range(target: Input, form: Any) -> Described:
    """Make the uniform law between two numbers, which may be equal."""
    ends = list(form) if isinstance(form, tuple | list) or np.ndim(form) == 1 else []
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) for end in ends):
        raise _bad(target, "give ", FORMS)
    low, high = map(float, ends)
    if not np.isfinite([low, high]).all():
        raise _bad(target, "a range must be finite; use a distribution for an unbounded input")
    if low > high:
        raise _bad(target, f"the range ({low:g}, {high:g}) is reversed; put the low end first")
    law = Uniform(low, high) if low < high else Discrete(np.array([low]), np.ones(1))
    return Described(law, {"law": "uniform", "low": low, "high": high})


def _distribution(target: Input, form: Any) -> Described:
    """Make a law from an object with a `cdf`, such as a distribution of scipy.stats."""
    family: Any = getattr(form, "dist", form)
    law = Distribution(form)
    try:
        quantiles = law.quantile(_RECORDED_SHARES)
        is_valid = law.quantile(np.array(0.5)).ndim == 0 and np.isfinite(quantiles).all()
    except (TypeError, ValueError, AttributeError):
        is_valid = False
    if not is_valid:
        raise _bad(target, "the distribution must be of one number, with valid parameters")
    if hasattr(family, "xk"):
        # It was made from a list of values `xk` and their weights `pk`, and may have been shifted.
        shift = form.support()[0] - family.xk[0]
        return _weighted(target, list(zip(family.xk + shift, family.pk, strict=True)))
    record = _record_of(form, family, quantiles)
    if hasattr(form, "ilogcdf") and not _is_consistent(law, quantiles):
        # scipy integrates the density of a truncated law, which goes wrong across a pole.
        law = Distribution(ByInversion(form))
    return Described(law, record)


def _record_of(form: Any, family: Any, quantiles: np.ndarray) -> dict[str, Any]:
    """Record a distribution's name and quantiles, and its parameters if they can restore it."""
    record: dict[str, Any] = {
        "law": _spell(form),
        "quantiles": [float(f"{quantile:.10g}") for quantile in quantiles],
    }
    name = getattr(family, "name", "")
    if type(families().get(name)) is type(family):
        keywords = getattr(form, "kwds", {})
        record["family"] = name
        record["arguments"] = list(map(_as_floats, getattr(form, "args", ())))
        record["keywords"] = {key: _as_floats(value) for key, value in keywords.items()}
    return record


def _is_consistent(law: Distribution, quantiles: np.ndarray) -> bool:
    """Say whether the cdf passes each recorded share at its quantile."""
    is_strict = np.zeros(len(quantiles), bool)
    before = law.mass_left(np.nextafter(quantiles, -np.inf), is_strict)
    after = law.mass_left(np.nextafter(quantiles, np.inf), is_strict)
    return bool(np.all(np.maximum(before - _RECORDED_SHARES, _RECORDED_SHARES - after) < _SLACK))


def _as_floats(parameter: Any) -> Any:
    """Return a parameter as a float or, for poisson_binom, as a list of them."""
    return np.asarray(parameter, float).tolist()


def _spell(form: Any) -> str:
    """Name a distribution as it was written, and never by its address in memory."""
    if not hasattr(form, "dist"):
        return str(form) if " at 0x" not in str(form) else type(form).__name__
    arguments = [*map(str, form.args), *(f"{key}={value}" for key, value in form.kwds.items())]
    return f"{form.dist.name}({', '.join(arguments)})"


def _weighted(target: Input, pairs: list[tuple[Any, Any]]) -> Described:
    """Make a law from pairs of a level, or a number, and its weight."""
    if not all(isinstance(weight, numbers.Real | np.bool_) for _, weight in pairs):
        raise _bad(target, 'each weight must be a number (in TOML, quote a level such as "1.5")')
    weights = np.array([weight for _, weight in pairs], float)
    if not (np.isfinite(weights.sum()) and np.all(weights >= 0) and weights.sum() > 0):
        raise _bad(target, "weights must be finite and not negative, and one must be positive")
    labels = [level_label(level) for level, _ in pairs]
    if len(set(labels)) < len(labels):
        raise _bad(target, "a level is given twice")
    weigh = _on_levels if target.levels else _on_numbers
    law = weigh(target, labels, weights)
    shares = dict(zip(labels, (weights / weights.sum()).tolist(), strict=True))
    return Described(law, {"law": "weights", "weights": shares})


def _on_levels(target: Input, labels: list[str], weights: np.ndarray) -> Law:
    code_of = {level: code for code, level in enumerate(target.levels)}
    unknown = [label for label in labels if label not in code_of]
    if unknown and not target.has_other_levels:
        raise _bad(target, f"it has no level {unknown[0]!r}. {suggestion(unknown[0], code_of)}")
    unweighted = sorted(set(code_of) - set(labels))
    if unknown and unweighted:
        # Any label may be a level here, so this is the only sign of a misspelt one.
        raise _bad(target, f"the trees split on {quoted(unweighted)}; give a weight, even if 0")
    # One more code stands for all other levels.
    codes = [code_of.get(label, len(code_of)) for label in labels]
    return Categorical(np.bincount(codes, weights, target.level_count))


def _on_numbers(target: Input, labels: list[str], weights: np.ndarray) -> Law:
    truth = {"True": "1", "False": "0"}
    try:
        values = np.array([float(truth.get(label, label)) for label in labels])
    except ValueError:
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise _bad(target, f"it is numeric, so weigh numbers and not {quoted(labels)}")
    order = np.argsort(values)
    return Discrete(values[order], weights[order])


def _empirical(target: Input, form: str, marginal: Marginal | None) -> Described:
    """Make the law of the input's training values, which is the only one that a text can name."""
    if form != EMPIRICAL:
        raise _bad(target, f"{form!r} is no law; give ", FORMS)
    if marginal is None:
        raise _bad(target, worded("the posterior has no training values; read it with {data=}"))
    counts = marginal.counts.astype(float)
    law: Law = Discrete(marginal.values, counts)
    if target.levels:
        law = Categorical(np.bincount(marginal.values.astype(int), counts, target.level_count))
    content = digest(marginal.values.tobytes() + counts.tobytes())[:16]
    return Described(law, {"law": EMPIRICAL, "rows": int(counts.sum()), "digest": content})


def _bad(target: Input, *advice: Part) -> InputError:
    """Return the error for a law that cannot be used, given the parts of a clause on why."""
    end = "" if Message(*advice).endswith((".", "?")) else "."
    return InputError(Message(f"The law of {target.name!r} cannot be used: ", *advice, end))
