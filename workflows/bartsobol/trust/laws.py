"""Input laws that the runs cannot speak for, and assumed laws that decide the answer."""

import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol.caveats.wording import caveat, likewise
from bartsobol.laws.resolve import InputLaws
from bartsobol.laws.single import EMPIRICAL
from bartsobol.trust.results import output_names
from bartsobol_engine.checks import support
from bartsobol_engine.checks.columns import is_whole
from bartsobol_engine.errors import quoted
from bartsobol_engine.laws import Categorical, Discrete, Distribution, JointLaw, Law, Uniform
from bartsobol_engine.messages import Argument
from bartsobol_storage.inputs.header import Caveat, Header, Marginal

NumericLaw = Uniform | Discrete | Distribution

# The chance, over all inputs, that runs which were drawn from the laws seem not to cover them.
_FALSE_ALARM = 1e-3
# The share of a law that may lie beyond the runs: if their number is known, and if it is not.
_MUCH_BEYOND = 0.15
_MUCH_BEYOND_A_RANGE = 0.25
_MUCH_IN_GAPS = 0.5
# A gap that takes this share of the runs' range suggests a stray value.
_STRAY = 0.8
# A gap between whole numbers is no fault up to this width.
_SMALL_STEP = 3
_FEW_LEVELS = 9
_FEW_WHOLE_NUMBERS = 20
# The chance, over the inputs that matter, that runs from the default laws seem unlike them.
_UNLIKE_THE_LAW = 0.005
# The total index from which an input matters, and the change in one that is worth a warning.
_MATTERS = 0.01
_MOVES = 0.05
# A remedy spells out the laws of at most so many inputs.
_MOST_LAWS = 6
# What these say of an input would only be said again here.
_EXPLAINING = ("one_at_a_time", "fill_value", "row_number")


class _Shortfall(NamedTuple):
    """A way in which the runs fail to cover one input's law."""

    code: str
    share: float  # of the law. It ranks the inputs that have the same code
    facts: dict[str, Any]
    # Whether it is also why the runs are unlike the law, so that no more need be said of that.
    explains_misfit: bool = True


def law_caveats(
    header: Header,
    marginals: Sequence[Marginal] | None,
    laws: InputLaws,
    totals: np.ndarray,
    totals_under: Callable[[JointLaw], np.ndarray],
) -> list[Caveat]:
    """Warn of an assumed law that decides the answer, and of laws that the runs do not cover.

    `totals` are mean total indices (output, entry). `totals_under` finds them for other laws.
    """
    names = header.names
    explained = {
        name for stored in header.caveats if stored.code in _EXPLAINING for name in stored.inputs
    }
    shortfalls = {}
    for number, name in enumerate(names):
        shortfall = _shortfall(header, number, marginals[number] if marginals else None, laws)
        if shortfall and (name not in explained or shortfall.code == "beyond_runs"):
            shortfalls[number] = shortfall
            if shortfall.explains_misfit:
                explained.add(name)

    default = None
    if marginals:
        doubtful = laws.assumed - explained
        suspects = [number for number, name in enumerate(names) if name in doubtful]
        default = _of_default(header, marginals, laws, suspects, totals, totals_under)
    if default is None:
        return _by_code(shortfalls, names, marginals)
    rest = {
        number: shortfalls[number] for number in shortfalls if names[number] not in default.inputs
    }
    return [default, *_by_code(rest, names, marginals)]


def _shortfall(
    header: Header, number: int, marginal: Marginal | None, laws: InputLaws
) -> _Shortfall | None:
    """Return the first way, if any, in which the runs fail to cover one input's law."""
    described = header.inputs[number]
    law = laws.joint.by_input[number]
    if isinstance(law, Categorical) or described.name in laws.as_in_runs:
        return None
    is_assumed = described.name in laws.assumed
    if marginal is None:
        return _beyond_range(law, *described.range) if described.range and not is_assumed else None
    alarm = _FALSE_ALARM / len(header.inputs)
    return (
        _beyond_runs(law, marginal, is_assumed, alarm)
        or _between_levels(law, marginal, is_assumed)
        or _in_gaps(law, marginal, alarm)
    )


def _beyond_range(law: NumericLaw, low: float, high: float) -> _Shortfall | None:
    """Find much of a law outside the runs' range, where that is all that is known of them."""
    share = support.mass_beyond(law, low, high)
    if share > _MUCH_BEYOND_A_RANGE:
        return _Shortfall("beyond_runs", share, {"low": low, "high": high})
    return None


def _beyond_runs(
    law: NumericLaw, marginal: Marginal, is_assumed: bool, alarm: float
) -> _Shortfall | None:
    """Find more of a law outside the runs' range than a sample of their size would leave."""
    if is_assumed and len(marginal.values) == 1:
        return None
    low = marginal.values[0]
    high = marginal.values[-1]
    share = support.mass_beyond(law, low, high)
    is_unlikely = share > 0.5 or support.chance_beyond(share, _n_runs(marginal)) < alarm
    if share > _MUCH_BEYOND and is_unlikely:
        return _Shortfall("beyond_runs", share, {"low": low, "high": high})
    return None


def _between_levels(law: NumericLaw, marginal: Marginal, is_assumed: bool) -> _Shortfall | None:
    """Find a continuous law over an input that the runs repeat at a few levels."""
    if isinstance(law, Discrete) or (isinstance(law, Distribution) and law.on_integers()):
        return None
    are_whole = is_whole(marginal.values)
    if are_whole and is_assumed:
        # The line that describes a result's laws already tells of these.
        return None
    n_levels = len(marginal.values)
    most_levels = min(_FEW_WHOLE_NUMBERS if are_whole else _FEW_LEVELS, _n_runs(marginal) / 2)
    if 1 < n_levels <= most_levels:
        return _Shortfall("between_levels", 1 / n_levels, {"count": n_levels})
    return None


def _in_gaps(law: NumericLaw, marginal: Marginal, alarm: float) -> _Shortfall | None:
    """Find most of a law in wide gaps between the runs."""
    gaps = support.wide_gaps(law, marginal.values, _n_runs(marginal), alarm)
    widest = gaps.high - gaps.low
    is_small_step = is_whole(marginal.values) and widest <= _SMALL_STEP
    if gaps.mass > _MUCH_IN_GAPS and not is_small_step:
        is_stray = bool(widest > _STRAY * np.ptp(marginal.values))
        facts = {"low": gaps.low, "high": gaps.high}
        return _Shortfall("gap_in_runs", gaps.mass, facts, explains_misfit=is_stray)
    return None


def _n_runs(marginal: Marginal) -> int:
    return int(marginal.counts.sum())


def _by_code(
    shortfalls: dict[int, _Shortfall], names: Sequence[str], marginals: Sequence[Marginal] | None
) -> list[Caveat]:
    """Return a warning for each code, with the figures of its worst input and the others' names."""
    inputs_of: dict[str, list[int]] = {}
    for number in sorted(shortfalls, key=lambda number: -shortfalls[number].share):
        inputs_of.setdefault(shortfalls[number].code, []).append(number)
    caveats = []
    for code, inputs in inputs_of.items():
        worst = shortfalls[inputs[0]]
        about = [names[number] for number in inputs]
        facts = worst.facts | {"share": f"{worst.share:.0%}", "others": likewise(about[1:])}
        if marginals:
            facts["laws"] = _following_the_runs(inputs, names, marginals)
        caveats.append(caveat(code, about, **facts))
    return caveats


def _of_default(
    header: Header,
    marginals: Sequence[Marginal],
    laws: InputLaws,
    suspects: Sequence[int],
    totals: np.ndarray,
    totals_under: Callable[[JointLaw], np.ndarray],
) -> Caveat | None:
    """Warn if a total index moves when the `suspects` follow the runs, and not their defaults."""
    unlike = _unlike_their_laws(suspects, marginals, laws, totals)
    if not unlike or np.isnan(totals).all():
        return None
    changed: list[Law] = list(laws.joint.by_input)
    for number in unlike:
        changed[number] = support.law_of_runs(changed[number], *marginals[number])
    sampled_totals = totals_under(laws.with_laws(changed))

    # From here on, arrays are by input, and for the output that moves most.
    entry_of = laws.joint.factor_of
    matters = np.any(np.fmax(totals, sampled_totals) >= _MATTERS, axis=0)[entry_of]
    output = np.nan_to_num(np.abs(sampled_totals - totals)).max(axis=1).argmax()
    assumed = totals[output, entry_of]
    sampled = sampled_totals[output, entry_of]
    move = np.abs(sampled - assumed)
    if not move.max() >= _MOVES:
        return None

    worst, *rest = sorted(unlike, key=lambda number: -move[number])
    blamed = [worst, *(number for number in rest if matters[number])]
    # One input's law may move only another's index.
    shown = worst if move[worst] >= _MOVES else int(move.argmax())
    return caveat(
        "default_law",
        [header.inputs[number].name for number in blamed],
        where=f" for {output_names(header)[output]!r}" if header.outputs else "",
        first=quoted([list(laws.records)[entry_of[shown]]]),
        assumed=assumed[shown],
        sampled=sampled[shown],
        laws=_following_the_runs(blamed, header.names, marginals),
    )


def _unlike_their_laws(
    inputs: Sequence[int], marginals: Sequence[Marginal], laws: InputLaws, totals: np.ndarray
) -> list[int]:
    """Return those inputs whose runs differ from their law by more than any sample would."""
    n_mattering = int(np.any(totals >= _MATTERS, axis=0).sum())
    alarm = _UNLIKE_THE_LAW / max(n_mattering, 1)
    return [
        number
        for number in inputs
        if support.chance_of_sample(laws.joint.by_input[number], *marginals[number]) < alarm
    ]


class _Suggestion(NamedTuple):
    """A law for one input, as a file of laws has it and as Python code."""

    form: Any
    source: str


def _following_the_runs(
    inputs: Sequence[int], names: Sequence[str], marginals: Sequence[Marginal]
) -> Argument:
    """Return the argument that gives these inputs the laws of the runs."""
    if len(inputs) > _MOST_LAWS:
        return Argument("inputs", EMPIRICAL)
    laws = {names[number]: _law_like(marginals[number]) for number in inputs}
    if len(inputs) == len(names) and all(law.form == EMPIRICAL for law in laws.values()):
        return Argument("inputs", EMPIRICAL)
    forms = {name: law.form for name, law in laws.items()}
    entries = [
        f"{json.dumps(name, ensure_ascii=False)}: {law.source}" for name, law in laws.items()
    ]
    return Argument("inputs", forms, source="{" + ", ".join(entries) + "}")


def _law_like(marginal: Marginal) -> _Suggestion:
    """Suggest a usual family that the runs could have come from, or else their own values."""
    likely = support.likely_family(*marginal)
    if likely is None:
        return _Suggestion(EMPIRICAL, json.dumps(EMPIRICAL))
    family, parameters = likely
    # A mean needs more digits the further it is from 0.
    distance = abs(parameters.get("loc", 0)) / parameters.get("scale", 1)
    digits = dict.fromkeys(parameters, 3) | {"loc": 3 + int(np.log10(max(distance, 1)))}
    rounded = {key: f"{value:.{digits[key]}g}" for key, value in parameters.items()}
    form = {"distribution": family} | {key: json.loads(text) for key, text in rounded.items()}
    keywords = ", ".join(f"{key}={text}" for key, text in rounded.items())
    return _Suggestion(form, f"scipy.stats.{family}({keywords})")
