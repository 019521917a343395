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
_ENOUGH = 0.9
_WELL_EXPLAINED = 0.9
NOTABLE_INTERACTION = 0.01


def finding(
    result: xr.Dataset, whole: xr.Dataset, table: pd.DataFrame, labels: Labels
) -> dict[str, str]:
    """Return paragraphs by their headings. Shares are Shapley effects, which add up to 1.

    If `result` has outputs, `whole` and its `table` are of all of them together.
    """
    shapley = table.xs("shapley").dropna(subset="mean").sort_values("rank", kind="stable")
    subject = labels(whole.attrs["response"]) or "the response"
    if "output_weights" in whole.attrs:
        subject = "the outputs together"
    elif whole.attrs["link"] != "identity":
        subject = f"the score behind {labels.response(whole.attrs).removeprefix('latent ')}"
    if shapley.empty:
        return {"": f"No input moves {subject}: every draw is constant under these input laws."}
    share = explained_share(whole)
    is_partial = share is not None and share < _WELL_EXPLAINED
    variance = f"the {'explained ' * is_partial}variance of {subject}"
    return {
        "": _drivers(shapley, variance, table.attrs["prob"], labels),
        "What can be fixed.": fixable(result, labels),
        "Interactions.": _interactions(result, whole, table, labels),
        "What was assumed.": _laws(whole.attrs, labels),
        "How far to trust it.": _about_fit(whole, len(table.attrs["codes"])),
    }


def title(result: xr.Dataset, labels: Labels) -> str:
    """A few outputs are named by a list of them."""
    name = result.attrs["response"]
    parts = name.split(", ") if "output" in result.dims and name not in labels.texts else [name]
    return f"What drives {joined(map(labels, parts)) or 'the response'}"


def set_label(result: xr.Dataset, name: str, labels: Labels, between: str) -> str:
    if not labels.texts and between == ":":
        return name
    # Members are positions among the inputs as they were, before any sorting of the result.
    names = list(json.loads(result.attrs["input_laws"]))
    members = result["set_members"].to_numpy()[result["variable_set"] == name][0]
    own = [labels(names[at]) for at in members if at >= 0]
    return joined(own) if between == "and" else " \xd7 ".join(own)


def _drivers(shapley: pd.DataFrame, variance: str, prob: float, labels: Labels) -> str:
    needed = int((shapley["mean"].cumsum() < _ENOUGH).sum()) + 1
    named = shapley[: min(needed, _MOST_NAMED)]
    others = [f"{labels(name)} ({percent(share)})" for name, share in named["mean"][1:].items()]
    lead, spread = named.iloc[0], ""
    if pd.notna(lead["lower"]) and percent(lead["lower"]) != percent(lead["upper"]):
        spread = f" ({100 * prob:g}% interval {percent(lead['lower'])} to {percent(lead['upper'])})"
    first = f"{labels(named.index[0])} accounts for {percent(lead['mean'])}"
    sentences = [f"{first} of {variance}{spread}."]
    if others:
        sentences.append(f"Next {'come' if len(others) > 1 else 'comes'} {joined(others)}.")
    if 1 < needed < len(shapley):
        share = percent(shapley["mean"][:needed].sum())
        sentences.append(f"The top {needed:,} of the {len(shapley):,} inputs account for {share}.")
    return " ".join(sentences)


def _interactions(
    result: xr.Dataset, whole: xr.Dataset, table: pd.DataFrame, labels: Labels
) -> str:
    joint = max(1 - table.loc[("by_order", "1"), "mean"], 0)
    if joint < NOTABLE_INTERACTION:
        return _few_interactions(result, whole)
    text = "Inputs interact where the effect of one depends on another. "
    text += f"That makes up {percent(joint)} of the variance."
    has_sets = "sobol" in table.index.unique("measure")
    means = table.xs("sobol")["mean"].nlargest(3) if has_sets else pd.Series([0.0])
    notable = [
        f"{set_label(whole, str(name), labels, 'and')} ({percent(share)})"
        for name, share in means[means >= NOTABLE_INTERACTION].items()
    ]
    if not notable:
        return f"{text} The fit spreads it over many small interactions." if has_sets else text
    return f"{text} The largest is between {', then '.join(notable)}."


def _few_interactions(result: xr.Dataset, whole: xr.Dataset) -> str:
    """Bound the interactions of a fit that finds hardly any, since it may have missed some."""
    finding = "In the fitted model the inputs act almost separately"
    unexplained = bounds.unexplained_share(result)
    if is_in_doubt(result) or (unexplained is not None and unexplained.is_hopeless):
        return f"{finding}, but it may have missed their interactions."
    joint = bounds.high_quantile(1 - whole["by_order"].isel(order=0, drop=True)).item()
    if unexplained is None:
        return f"{finding}: {bounds.at_most(joint)} of its variance needs several together."
    share = bounds.at_most(joint + unexplained.at_most.max())
    return f"{finding}. Allowing for its errors, {share} of the variance needs several together."


def _laws(attrs: Mapping[Any, Any], labels: Labels) -> str:
    records, assumed = json.loads(attrs["input_laws"]), json.loads(attrs.get("assumed_laws", "[]"))
    blocks = [labels(name) for name, each in records.items() if "members" in each]
    own = [name for name, record in by_input(records).items() if record]
    assumed = list(filter(set(own).__contains__, assumed))
    sentences = ["The shares depend on how much each input varies."]
    if assumed:
        is_few = len(assumed) <= _MOST_NAMED
        who = joined(map(labels, assumed)) if is_few else f"{len(assumed):,} of the inputs"
        is_all = len(assumed) == len(by_input(records))
        sentences.append(
            f"That was not specified{f' for {who}' * (not is_all)}, so "
            f"{'each' if len(assumed) > 1 else 'it'} is taken to be equally likely anywhere in its "
            "recorded range, or at each of its levels."
        )
    else:
        sentences.append("A table near the end says how each does.")
    within = f", except within {joined(blocks)}" if blocks else ""
    return " ".join([*sentences, f"Inputs vary independently{within}."])


def _about_fit(result: xr.Dataset, n_warnings: int) -> str:
    fit, share = json.loads(result.attrs.get("fit", "{}")), explained_share(result)
    if share is not None:
        text = (
            f"The shares are those of a model fitted to {fit['rows']:,} runs, without their noise. "
            f"On runs that it had not seen, it explained about {share:.0%} of the variance"
            + (" of the outputs together." if "output_weights" in result.attrs else ".")
        )
    elif (own := fit.get("explained_in_training")) is not None:
        text = (
            f"The shares are those of a fitted model, which explains about {min(own, 0.99):.0%} of "
            "the variance at its own training rows. How well it predicts new ones has not been "
            "checked here."
        )
    else:
        text = "The shares are those of a fitted model, whose fit has not been checked here."
    return (
        text
        + " Read the warning above first." * (n_warnings == 1)
        + " Read the warnings above first." * (n_warnings > 1)
    )
