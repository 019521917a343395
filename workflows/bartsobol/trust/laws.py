"""Input laws that the runs cannot speak for, and assumed laws that decide the answer."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol.caveats.wording import caveat
from bartsobol.laws.resolve import InputLaws
from bartsobol.laws.single import EMPIRICAL
from bartsobol.trust.results import output_names
from bartsobol_engine.checks import support
from bartsobol_engine.checks.columns import is_whole
from bartsobol_engine.errors import quoted
from bartsobol_engine.laws import Categorical, Discrete, Distribution, JointLaw, Law
from bartsobol_storage.inputs.header import Caveat, Header, Marginal

_FALSE_ALARM = 1e-3
# The share of a law that may lie beyond the runs: if their number is known, and if it is not.
_MUCH_BEYOND, _MUCH_BEYOND_A_RANGE = 0.15, 0.25
_MUCH_IN_GAPS, _STRAY = 0.5, 0.8
_FEW_LEVELS, _FEW_WHOLE_NUMBERS = 9, 20
_UNLIKE_THE_LAW = 0.005
# What these say of an input would only be said again here.
_EXPLAINING = ("one_at_a_time", "fill_value", "row_number")
_MATTERS, _MOVES = 0.01, 0.05


class _Finding(NamedTuple):
    code: str
    input: int
    share: float
    facts: dict[str, Any]


def law_caveats(
    header: Header,
    marginals: Sequence[Marginal] | None,
    laws: InputLaws,
    totals: np.ndarray,
    totals_under: Callable[[JointLaw], np.ndarray],
) -> list[Caveat]:
    """`totals` are mean total indices (output, entry). `totals_under` finds them for other laws."""
    names = header.names
    told = {name for c in header.caveats if c.code in _EXPLAINING for name in c.inputs}
    findings = [
        found
        for at, name in enumerate(names)
        for found in _of_cover(header, at, marginals[at] if marginals else None, laws, name)
        if name not in told or found.code == "beyond_runs"
    ]
    told |= {names[x.input] for x in findings if x.code != "gap_in_runs" or x.facts["is_stray"]}
    untold = laws.assumed - told if marginals else frozenset()
    assumed = [at for at, name in enumerate(names) if name in untold]
    default = _of_default(header, marginals or [], laws, assumed, totals, totals_under)
    if default:
        findings = [each for each in findings if names[each.input] not in default.inputs]
    by_code: dict[str, list[_Finding]] = {}
    for each in sorted(findings, key=lambda each: -each.share):
        by_code.setdefault(each.code, []).append(each)
    return [*filter(None, [default]), *(_gathered(x, names, marginals) for x in by_code.values())]


def _of_cover(
    header: Header, at: int, marginal: Marginal | None, laws: InputLaws, name: str
) -> Iterator[_Finding]:
    law, recorded = laws.joint.by_input[at], header.inputs[at].range
    is_assumed, alarm = name in laws.assumed, _FALSE_ALARM / len(header.inputs)
    if isinstance(law, Categorical) or name in laws.as_in_runs:
        return
    if marginal is None:
        share = support.mass_beyond(law, *recorded) if recorded and not is_assumed else 0.0
        if recorded and share > _MUCH_BEYOND_A_RANGE:
            yield _Finding("beyond_runs", at, share, {"low": recorded[0], "high": recorded[1]})
        return
    values, n_rows = marginal.values, int(marginal.counts.sum())
    share = support.mass_beyond(law, values[0], values[-1])
    is_unlikely = share > 0.5 or support.chance_beyond(share, n_rows) < alarm
    if share > _MUCH_BEYOND and is_unlikely and not (is_assumed and len(values) == 1):
        yield _Finding("beyond_runs", at, share, {"low": values[0], "high": values[-1]})
        return
    gaps, are_counts = support.wide_gaps(law, values, n_rows, alarm), is_whole(values)
    is_continuous = not (
        isinstance(law, Discrete) or (isinstance(law, Distribution) and law.on_integers())
    )
    has_levels = (
        1 < len(values) <= min(_FEW_WHOLE_NUMBERS if are_counts else _FEW_LEVELS, n_rows / 2)
    )
    if is_continuous and has_levels and not (are_counts and is_assumed):
        yield _Finding("between_levels", at, 1 / len(values), {"count": len(values)})
    elif gaps.mass > _MUCH_IN_GAPS and not (are_counts and gaps.high - gaps.low <= 3):
        is_stray = gaps.high - gaps.low > _STRAY * np.ptp(values)
        facts = {"low": gaps.low, "high": gaps.high, "is_stray": is_stray}
        yield _Finding("gap_in_runs", at, gaps.mass, facts)


def _gathered(
    findings: Sequence[_Finding], names: Sequence[str], marginals: Sequence[Marginal] | None
) -> Caveat:
    """Give the figures of the worst input, and the names of the rest."""
    _, *rest = about = [names[each.input] for each in findings]
    code, _, share, facts = findings[0]
    others = f" (and likewise {quoted(rest)})" if rest else ""
    laws = _setting([each.input for each in findings], names, marginals)
    return caveat(code, about, share=f"{share:.0%}", others=others, laws=laws, **facts)


def _of_default(
    header: Header,
    marginals: Sequence[Marginal],
    laws: InputLaws,
    assumed: Sequence[int],
    totals: np.ndarray,
    totals_under: Callable[[JointLaw], np.ndarray],
) -> Caveat | None:
    """Any sample differs a little from its law, so only those that differ beyond chance count."""
    alarm = _UNLIKE_THE_LAW / max(int(np.any(totals >= _MATTERS, axis=0).sum()), 1)
    own, factor_of = laws.joint.by_input, laws.joint.factor_of
    unlike = [at for at in assumed if support.chance_of_sample(own[at], *marginals[at]) < alarm]
    if not unlike or np.isnan(totals).all():
        return None
    changed: list[Law] = list(own)
    for at in unlike:
        changed[at] = support.law_of_runs(own[at], *marginals[at])
    sampled = totals_under(laws.with_laws(changed))
    matters = np.any(np.fmax(totals, sampled) >= _MATTERS, axis=0)[factor_of]
    # Of several outputs, the one that moves most.
    worst = np.nan_to_num(np.abs(sampled - totals)).max(axis=1).argmax()
    totals, sampled = totals[worst, factor_of], sampled[worst, factor_of]
    move = np.abs(sampled - totals)
    if not move.max() >= _MOVES:
        return None
    unlike.sort(key=lambda at: -move[at])
    unlike = unlike[:1] + [at for at in unlike[1:] if matters[at]]
    shown = unlike[0] if move[unlike[0]] >= _MOVES else int(move.argmax())
    return caveat(
        "default_law",
        [header.names[at] for at in unlike],
        where=f" for {output_names(header)[worst]!r}" if header.outputs else "",
        first=quoted([list(laws.records)[factor_of[shown]]]),
        assumed=totals[shown],
        sampled=sampled[shown],
        laws=_setting(unlike, header.names, marginals),
    )


def _setting(
    inputs: Sequence[int], names: Sequence[str], marginals: Sequence[Marginal] | None
) -> str:
    """Write the argument that gives these inputs the laws of the runs."""
    forms = {names[at]: _law_like(marginals[at]) for at in inputs if marginals}
    is_all = len(inputs) == len(names) and set(forms.values()) == {f'"{EMPIRICAL}"'}
    if is_all or len(inputs) > 6:
        return f'inputs="{EMPIRICAL}"'
    entries = (f"{json.dumps(name, ensure_ascii=False)}: {form}" for name, form in forms.items())
    return f"inputs={{{', '.join(entries)}}}"


def _law_like(marginal: Marginal) -> str:
    found = support.likely_family(*marginal)
    if found is None:
        return f'"{EMPIRICAL}"'
    family, parameters = found
    # A mean needs more digits the further it is from 0.
    extra = np.log10(max(abs(parameters.get("loc", 0)) / parameters.get("scale", 1), 1))
    digits = dict.fromkeys(parameters, 3) | {"loc": 3 + int(extra)}
    listed = ", ".join(f"{key}={value:.{digits[key]}g}" for key, value in parameters.items())
    return f"scipy.stats.{family}({listed})"
