"""Which inputs can be held fixed, and what that would lose."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from bartsobol.labels import Labels, joined, percent
from bartsobol.reporting import bounds
from bartsobol.results.overall import mean_by_output
from bartsobol.trust.results import recorded_caveats

_MOST_NAMED = 8
# An input can be fixed if its total is surely below the first, and all such add up to the second.
_NEGLIGIBLE = 0.025
_MOST_LOST = 0.05
# These cast doubt at most on the inputs that they name. With any other warning, no small index
# is a sign that an input does nothing.
_CONFINED = {
    "failed_runs", "constant_input", "rarely_varied", "level_spelling", "dependent_inputs",
    "many_inputs", "one_block", "no_members", "rough_copula", "maybe_truncated", "code_page",
    "constant_output", "missing_output", "constant_draws", "chains_disagree", "repeated_chains",
    "best_round", "all_rounds", "trained_with_gaps", "unseen_levels", "random_effects",
    "unknown_scale", "burn_in_kept", "one_chain_kept", "chains_lost", "dummy_names",
    "dummy_left_out", "ranges_differ", "blank_level", "unused_law", "never_blank",
}  # fmt: skip


class _Whose(NamedTuple):
    """The words that go before "variance", by the outputs that a sentence is true of."""

    some: str
    every: str
    worst: str


_OF_ONE_RESPONSE = _Whose("the", "the", "the")
_OF_OUTPUTS = _Whose("an output's", "any output's", "one output's")


def fixable(result: xr.Dataset, labels: Labels) -> str:
    """Advise on a result, which may have outputs, in a few sentences.

    On average over the values at which a set of inputs might be held, that loses no more than the
    set's total index, which is at most the sum of theirs.
    """
    unexplained = bounds.unexplained_share(result)
    has_outputs = "output" in result.dims
    whose = _OF_OUTPUTS if has_outputs else _OF_ONE_RESPONSE
    obstacle = _obstacle(result, unexplained, whose)
    if obstacle:
        return obstacle

    totals = bounds.by_output(result["total_order"])
    negligible = _negligible(totals, json.loads(result.attrs["input_laws"]))
    if not negligible:
        return (
            "No input can safely be fixed: even the least important may take part in "
            f"over {_NEGLIGIBLE:.1%} of {whose.some} variance."
        )
    doubted = _doubted(result)
    candidates = [name for name in negligible if name not in doubted]
    if not candidates:
        return (
            "No input can safely be fixed: a warning casts doubt on those that seem not to matter."
        )

    missed = np.zeros(totals.sizes["output"]) if unexplained is None else unexplained.at_most
    chosen = _affordable(totals.sel(variable=candidates), missed)
    lost = bounds.high_quantile(totals.sel(variable=chosen).sum("variable")) + missed
    advice = _advice([labels(name) for name in reversed(chosen)], lost.max(), unexplained, whose)
    if len(chosen) > _MOST_NAMED:
        # They are only counted, so say how to find them.
        if has_outputs:
            advice += " Inputs are ranked here by their largest total in any output."
        if candidates != negligible:
            advice += " Those that a warning names are not counted."
    return advice


def is_in_doubt(result: xr.Dataset) -> bool:
    """Say whether a warning puts every small share in doubt."""
    return any(caveat.code not in _CONFINED for caveat in recorded_caveats(result.attrs))


def _doubted(result: xr.Dataset) -> set[str]:
    """Return the inputs that a warning names, other than one about failed runs."""
    doubted: set[str] = set()
    for caveat in recorded_caveats(result.attrs):
        if caveat.code != "failed_runs":
            doubted.update(caveat.inputs)
    return doubted


def _obstacle(result: xr.Dataset, unexplained: bounds.Unexplained | None, whose: _Whose) -> str:
    """Return why the result allows no advice, or nothing if it does."""
    if "output_weights" in result.attrs:
        return (
            "An average over the outputs cannot tell, because an input with a small share of it "
            "may still drive one of them. A report on the result with all its outputs can."
        )
    if bounds.is_latent(result):
        return (
            "Shares of a score behind the response cannot tell, because an input that hardly "
            "moves the score may still matter to the response itself."
        )
    if is_in_doubt(result):
        return "No input can be called safe to fix until the warnings above are dealt with."
    if unexplained is not None and unexplained.is_hopeless:
        shortfall = _shortfall(unexplained, whose)
        return f"No input can be called safe to fix: under these laws, {shortfall}."
    return ""


def _negligible(totals: xr.DataArray, laws: dict[str, dict[str, float]]) -> list[str]:
    """Name the inputs that vary, least first, until one's total may not be small in some output.

    `totals` has draws, outputs and inputs. None is skipped, so that a reader can find them from
    their number alone.
    """
    largest = np.nan_to_num(mean_by_output(totals)).max(axis=0)
    is_small = mean_by_output(totals >= _NEGLIGIBLE).max(axis=0) <= bounds.TAIL
    least_first = np.argsort(largest, kind="stable")
    small = least_first[np.logical_and.accumulate(is_small[least_first])]
    names = totals["variable"].to_numpy()[small]
    return [name for name in names if laws[name].get("low", 0) != laws[name].get("high", 1)]


def _affordable(totals: xr.DataArray, missed: np.ndarray) -> list[str]:
    """Name the first inputs of `totals`, as many as the loss allows beside what the fit `missed`.

    That may be noise, so it never takes up all that may be lost, and one input is always named.
    """
    allowance = xr.DataArray(np.maximum(_MOST_LOST - missed, _NEGLIGIBLE), dims="output")
    chance = mean_by_output(totals.cumsum("variable") > allowance).max(axis=0)
    return list(totals["variable"].to_numpy()[chance <= bounds.TAIL])


def _advice(
    names: list[str], lost: float, unexplained: bounds.Unexplained | None, whose: _Whose
) -> str:
    """Say that some inputs can be fixed, and that this loses at most the share `lost`."""
    is_one = len(names) == 1
    is_few = len(names) <= _MOST_NAMED
    who = joined(names) if is_few else f"the {len(names):,} least important inputs"
    held = f"{who} can be held at {'a typical value' if is_one else 'typical values'}."
    loss = (
        f"would lose {bounds.at_most(lost)} of {whose.every} variance, interactions included. "
        "An extreme value may lose more."
    )
    if unexplained is not None and lost > _MOST_LOST:
        return (
            f"If the fit's errors are only noise, {held} But {_shortfall(unexplained, whose)}, "
            f"and any input may have a part in that. Allowing for it, on average fixing "
            f"{'it' if is_one else 'them'} {loss} If the runs have no noise, more of "
            "them would tighten this bound."
        )
    if not is_few:
        held = held.capitalize()
    if unexplained is not None:
        return f"{held} Allowing for the fit's errors, on average that {loss}"
    cost = f"On average that {loss}" if lost else f"That would lose none of {whose.every} variance."
    return (
        f"{held} {cost} "
        "That is true of this model, and of the response only if the model predicts it well."
    )


def _shortfall(unexplained: bounds.Unexplained, whose: _Whose) -> str:
    share = percent(unexplained.about.max())
    return f"the fit leaves about {share} of {whose.worst} variance unexplained"
