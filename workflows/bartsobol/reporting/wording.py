"""The answer, in sentences for someone who has never heard of Sobol'."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from bartsobol.labels import Labels, joined, percent
from bartsobol.laws.blocks import by_input
from bartsobol.reporting import bounds
from bartsobol.reporting.fixing import fixable, is_in_doubt
from bartsobol.trust.results import explained_share

_MOST_NAMED = 4
# The leading inputs are as many as account for this share.
_ENOUGH = 0.9
_WELL_EXPLAINED = 0.9
NOTABLE_INTERACTION = 0.01


def finding(
    result: xr.Dataset, whole: xr.Dataset, table: pd.DataFrame, labels: Labels
) -> dict[str, str]:
    """Return paragraphs by their headings. Shares are Shapley effects, which add up to 1.

    If `result` has outputs, `whole` and its `table` are of all of them together.
    """
    shapley = by_rank(table, "shapley")
    subject = _subject(whole.attrs, labels)
    if shapley.empty:
        return {"": f"No input moves {subject}: every draw is constant under these input laws."}
    share = explained_share(whole)
    is_partial = share is not None and share < _WELL_EXPLAINED
    variance = "the explained variance" if is_partial else "the variance"
    return {
        "": _drivers(shapley, f"{variance} of {subject}", table.attrs["prob"], labels),
        "What can be fixed.": fixable(result, labels),
        "Interactions.": _interactions(result, whole, table, labels),
        "What was assumed.": _laws(whole.attrs, labels),
        "How far to trust it.": _about_fit(whole) + _about_warnings(len(table.attrs["codes"])),
    }


def title(result: xr.Dataset, labels: Labels) -> str:
    """Return the page's title. The name of a few outputs is a list, whose items take labels."""
    name = result.attrs["response"]
    parts = name.split(", ") if "output" in result.dims and name not in labels.texts else [name]
    return f"What drives {joined(map(labels, parts)) or 'the response'}"


def by_rank(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Return a summary's rows of one measure, largest first, without those that have no mean."""
    return table.xs(measure).dropna(subset="mean").sort_values("rank", kind="stable")


def inputs_of_set(result: xr.Dataset, set_name: str) -> list[str]:
    """Name the inputs in one of the sets that a result lists."""
    # Members are positions among the inputs as they were, before any sorting of the result.
    names = list(json.loads(result.attrs["input_laws"]))
    members = result["set_members"].to_numpy()[result["variable_set"] == set_name][0]
    return [names[member] for member in members if member >= 0]


def _subject(attrs: Mapping[Any, Any], labels: Labels) -> str:
    """Name the thing whose variance is shared out."""
    if "output_weights" in attrs:
        return "the outputs together"
    if attrs["link"] != "identity":
        return f"the score behind {labels.response(attrs).removeprefix('latent ')}"
    return labels(attrs["response"]) or "the response"


def _drivers(shapley: pd.DataFrame, variance: str, prob: float, labels: Labels) -> str:
    """Name the leading inputs, given the ranked Shapley effects and words for the `variance`."""
    means = shapley["mean"]
    n_leading = int((means.cumsum() < _ENOUGH).sum()) + 1
    first = shapley.iloc[0]
    sentences = [
        f"{labels(first.name)} accounts for {percent(first['mean'])} of {variance}"
        f"{_interval(first, prob)}."
    ]
    following = means[1 : min(n_leading, _MOST_NAMED)]
    others = [f"{labels(name)} ({percent(share)})" for name, share in following.items()]
    if others:
        sentences.append(f"Next {'come' if len(others) > 1 else 'comes'} {joined(others)}.")
    if 1 < n_leading < len(means):
        share = percent(means[:n_leading].sum())
        sentences.append(f"The top {n_leading:,} of the {len(means):,} inputs account for {share}.")
    return " ".join(sentences)


def _interval(row: pd.Series, prob: float) -> str:
    """Give a row's interval in brackets, unless it has none or both ends read the same."""
    if pd.isna(row["lower"]) or percent(row["lower"]) == percent(row["upper"]):
        return ""
    return f" ({100 * prob:g}% interval {percent(row['lower'])} to {percent(row['upper'])})"


def _interactions(
    result: xr.Dataset, whole: xr.Dataset, table: pd.DataFrame, labels: Labels
) -> str:
    """Say how much of the variance needs several inputs together, and which."""
    joint = max(1 - table.loc[("by_order", "1"), "mean"], 0)
    if joint < NOTABLE_INTERACTION:
        return _few_interactions(result, whole)
    text = (
        "Inputs interact where the effect of one depends on another. "
        f"That makes up {percent(joint)} of the variance."
    )
    if "sobol" not in table.index.unique("measure"):
        return text
    notable = []
    for name, share in table.xs("sobol")["mean"].nlargest(3).items():
        if share >= NOTABLE_INTERACTION:
            inputs = joined(map(labels, inputs_of_set(whole, str(name))))
            notable.append(f"{inputs} ({percent(share)})")
    if not notable:
        return f"{text} The fit spreads it over many small interactions."
    return f"{text} The largest is between {', then '.join(notable)}."


def _few_interactions(result: xr.Dataset, whole: xr.Dataset) -> str:
    """Bound the interactions of a fit that finds hardly any, since it may have missed some."""
    opening = "In the fitted model the inputs act almost separately"
    unexplained = bounds.unexplained_share(result)
    if is_in_doubt(result) or (unexplained is not None and unexplained.is_hopeless):
        return f"{opening}, but it may have missed their interactions."
    joint = bounds.high_quantile(1 - whole["by_order"].isel(order=0, drop=True)).item()
    if unexplained is None:
        return f"{opening}: {bounds.at_most(joint)} of its variance needs several together."
    share = bounds.at_most(joint + unexplained.at_most.max())
    return f"{opening}. Allowing for its errors, {share} of the variance needs several together."


def _laws(attrs: Mapping[Any, Any], labels: Labels) -> str:
    """Say which inputs' laws were assumed, and which inputs vary together."""
    laws = json.loads(attrs["input_laws"])
    input_laws = by_input(laws)
    # A member of a block of rows has no law of its own.
    assumed = [name for name in json.loads(attrs.get("assumed_laws", "[]")) if input_laws.get(name)]
    blocks = [labels(name) for name, law in laws.items() if "members" in law]
    within = f", except within {joined(blocks)}" if blocks else ""
    return (
        "The shares depend on how much each input varies. "
        f"{_assumption(assumed, len(input_laws), labels)} Inputs vary independently{within}."
    )


def _assumption(assumed: list[str], n_inputs: int, labels: Labels) -> str:
    """Say what was taken for the inputs whose laws were not given."""
    if not assumed:
        return "A table near the end says how each does."
    if len(assumed) == n_inputs:
        for_whom = ""
    elif len(assumed) <= _MOST_NAMED:
        for_whom = f" for {joined(map(labels, assumed))}"
    else:
        for_whom = f" for {len(assumed):,} of the inputs"
    return (
        f"That was not specified{for_whom}, so {'each' if len(assumed) > 1 else 'it'} is taken to "
        "be equally likely anywhere in its recorded range, or at each of its levels."
    )


def _about_fit(result: xr.Dataset) -> str:
    """Say how much the model explains: on unseen runs if that is known, or else on its own."""
    fit = json.loads(result.attrs.get("fit", "{}"))
    share = explained_share(result)
    if share is not None:
        whose = " of the outputs together" if "output_weights" in result.attrs else ""
        return (
            f"The shares are those of a model fitted to {fit['rows']:,} runs, without their noise. "
            f"On runs that it had not seen, it explained about {share:.0%} of the variance{whose}."
        )
    in_training = fit.get("explained_in_training")
    if in_training is not None:
        return (
            "The shares are those of a fitted model, which explains about "
            f"{min(in_training, 0.99):.0%} of the variance at its own training rows. How well it "
            "predicts new ones has not been checked here."
        )
    return "The shares are those of a fitted model, whose fit has not been checked here."


def _about_warnings(n_warnings: int) -> str:
    if not n_warnings:
        return ""
    return f" Read the {'warning' if n_warnings == 1 else 'warnings'} above first."
