"""What a reader should know before trusting a result, and how a result records it."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import dask.threaded
import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.caveats.wording import caveat
from bartsobol_engine.errors import quoted
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.coordinates import along_outputs, output_text
from bartsobol_storage.inputs.header import SAMPLER, Caveat, Header
from bartsobol_storage.stores.earlier import in_pythons_words, read_caveat

_MOST_PAIRS = 5
_HIGH_R_HAT = 1.1
_UNEQUAL_SCALES = 100
WIDE_GAP = 0.05
_FEW_DRAWS = 0.005
_ENOUGH_EXPLAINED = 0.5
# Much of a binary response's variance is always chance.
_ENOUGH_OF_BINARY = 0.1
# The warning for each share that a fit may record, if that is too low.
_OF_LOW_SHARE = {"explained": "poor_fit", "explained_in_training": "poor_training_fit"}
# The keys of each entry in a result's `warnings`. Earlier releases read them by their order.
_RECORD_KEYS = ("code", "inputs", "text", "parts")
# With these the runs leave the answer open, and longer chains would not mend that.
_BEYOND_SAMPLING = (
    "poor_fit",
    "poor_outputs",
    "one_at_a_time",
    "between_levels",
    "dependent_inputs",
)
# These depend on which draws are selected, so each summary judges them again.
OF_THE_DRAWS = ("constant_draws", "chains_disagree")


def as_attributes(caveats: Iterable[Caveat]) -> dict[str, str]:
    """Return the attributes by which a result records its warnings: in full, and as texts."""
    records = [dict(zip(_RECORD_KEYS, warning.to_json(), strict=True)) for warning in caveats]
    texts = [record["text"] for record in records]
    return {"warnings": json.dumps(records), "caveats": json.dumps(texts)}


def recorded_caveats(attrs: Mapping[Any, Any]) -> list[Caveat]:
    """Return the warnings that a result's attributes hold, or from which they follow."""
    if "warnings" in attrs:
        records = json.loads(attrs["warnings"])
        return [read_caveat(list(record.values())) for record in records]
    # Format 1 has the texts of some, and the facts behind the others.
    is_binary = attrs.get("link", "identity") != "identity"
    texts = json.loads(attrs.get("caveats", "[]"))
    return [
        *_of_fit(json.loads(attrs.get("fit", "{}")), is_binary),
        *_of_correlations(json.loads(attrs.get("correlations", "[]"))),
        *(_as_shown(read_caveat(text)) for text in texts),
    ]


def caveats_of_output(attrs: Mapping[Any, Any], explained: float) -> list[Caveat]:
    """Return a result's warnings without those that are only about other outputs than one.

    `explained` is the share of that output which the fit explains, or NaN if it was not fitted.
    """
    is_unfitted = bool(np.isnan(explained))
    applies = {
        "constant_output": is_unfitted,
        "missing_output": is_unfitted,
        "poor_outputs": explained < _ENOUGH_EXPLAINED,
    }
    return [warning for warning in recorded_caveats(attrs) if applies.get(warning.code, True)]


def output_names(header: Header) -> list[str]:
    """Return the name of each output, or of the one response."""
    if not header.outputs:
        return [header.response]
    labels = along_outputs(header.outputs)["output"][1]
    return list(map(output_text, labels))


def is_poorly_fitted(header: Header) -> np.ndarray:
    """Mark those of several outputs of which the fit explains too little."""
    if "explained" not in header.outputs:
        return np.zeros(header.n_outputs, bool)
    explained = header.outputs["explained"][1]
    return np.array(explained, float) < _ENOUGH_EXPLAINED


def posterior_caveats(header: Header) -> list[Caveat]:
    """Return the warnings that hold of a posterior, whatever the laws."""
    caveats = list(map(_as_shown, header.caveats))
    if not header.is_checked:
        names = header.names
        pairs = [
            (names[pair.first], names[pair.second], pair.value) for pair in header.correlations
        ]
        caveats += _of_correlations(pairs)
    misses_data = any(stored.code == "misses_data" for stored in header.caveats)
    if not (misses_data or header.outputs):
        is_binary = bool(header.outcomes or header.fit.get("is_binary", header.link == "probit"))
        caveats += _of_fit(header.fit, is_binary)
    return caveats


def _as_shown(stored: Caveat) -> Caveat:
    return stored._replace(text=in_pythons_words(stored.code, stored.text))


def _of_correlations(pairs: Sequence[Any]) -> list[Caveat]:
    """Warn of strongly correlated pairs, if any. Each is two names and their correlation."""
    if not pairs:
        return []
    spelt = [f"{first!r} and {second!r} ({value:.2f})" for first, second, value in pairs]
    names = dict.fromkeys(name for pair in pairs for name in pair[:2])
    evidence = f"{'; '.join(spelt[:_MOST_PAIRS])} are strongly correlated"
    remedy = worded(
        "Give a table of their rows as {together=}, or fit again without one of each pair."
    )
    return [caveat("dependent_inputs", names, evidence=evidence, remedy=remedy)]


def _of_fit(fit: Mapping[str, Any], is_binary: bool) -> list[Caveat]:
    """Warn if a header's `fit` records that too little of the response is explained."""
    enough = _ENOUGH_OF_BINARY if is_binary else _ENOUGH_EXPLAINED
    # From a few dozen runs the estimate is rough, so give it the benefit of the doubt.
    doubt = min(fit.get("explained_se", 0.0), enough / 3)
    return [
        caveat(code, share=max(fit[key], 0.0))
        for key, code in _OF_LOW_SHARE.items()
        if key in fit and fit[key] + doubt < enough
    ]


def constant_caveats(count: int, n_draws: int) -> list[Caveat]:
    """Warn of `count` constant draws, unless they are too few to move an interval."""
    if count <= _FEW_DRAWS * n_draws:
        return []
    are = "is" if count == 1 else "are"
    return [caveat("constant_draws", count=count, total=n_draws, are=are)]


def chain_caveats(
    totals: pd.DataFrame, n_chains: int, sampler: str, others: Iterable[Caveat]
) -> list[Caveat]:
    """Warn if chains differ both beyond chance and by enough to change a conclusion.

    `totals` has the `r_hat` and the `chain_gap` of total indices, by input. With a column `output`,
    an input may have several rows. `others` are the warnings so far, which may make this one idle.
    """
    differing = totals[(totals["r_hat"] > _HIGH_R_HAT) & (totals["chain_gap"] > WIDE_GAP)]
    if differing.empty or any(other.code in _BEYOND_SAMPLING for other in others):
        return []
    differing = differing.sort_values("chain_gap", ascending=False)
    names = differing.index.unique()
    where = f", for {quoted(differing['output'].unique(), 4)}" if "output" in differing else ""
    warning = caveat(
        "chains_disagree",
        names,
        names=quoted(names, 4) + where,
        who="The chains" if n_chains > 1 else "The two halves of the chain",
        gap=differing["chain_gap"].max(),
        r_hat=differing["r_hat"].max(),
        how=worded(", with larger {burn=} and {thin=}") if sampler == SAMPLER else "",
    )
    return [warning]


def ranking_note(result: xr.Dataset) -> str:
    """Say so if the trees were too deep for interactions of every order to be ranked."""
    ranked_order = int(result.attrs["ranked_order"])
    higher_orders = result["by_order"].isel(order=slice(ranked_order, None))
    share = float(higher_orders.sum("order").mean().compute(scheduler=dask.threaded.get))
    if not share > 0:
        return ""
    return (
        f"The trees are deep, so only sets of up to {ranked_order} inputs are ranked. Larger ones "
        f"hold {share:.1%} of the variance, and are in every total and Shapley effect."
    )


def scale_note(attrs: Mapping[Any, Any], with_remedy: bool = True) -> str:
    """Say so if the indices are not on the response's own scale."""
    if attrs["link"] == "identity":
        return ""
    note = (
        f"Indices are on the {attrs['scale']} scale: they share out the variance of a score behind "
        "the response, and not of the response itself."
    )
    if with_remedy and attrs["sampler"] == SAMPLER:
        return note + worded(' For shares of the probability, fit with {link="identity"}.')
    return note


def weighting_note(variances: np.ndarray) -> str:
    """Say so if weighting by these variances lets some outputs outweigh others by far."""
    positive = variances[variances > 0]
    if not len(positive) or positive.max() < _UNEQUAL_SCALES * positive.min():
        return ""
    factor = positive.max() / positive.min()
    rounded = float(f"{factor:.2g}")
    size = f"about {rounded:,.0f}" if factor < 1e6 else "over a million"
    return (
        f"The outputs' variances differ by a factor of {size}, and weighting by variance favours "
        "the large ones. If their units differ, judge each output by itself."
    )


def fitted_by(result: xr.Dataset) -> str:
    """Name what made the draws: another program, or one of our models and why."""
    sampler = result.attrs["sampler"]
    if sampler != SAMPLER:
        return str(sampler)
    fit = json.loads(result.attrs.get("fit", "{}"))
    why = f", since {fit['why_classic']}" if "why_classic" in fit else ""
    return f"{sampler}'s {fit.get('model', 'classic')} trees{why}"


def explained_share(result: xr.Dataset) -> float | None:
    """Return how much of the response our own fit explains. An estimate never claims all of it."""
    explained = json.loads(result.attrs.get("fit", "{}")).get("explained")
    return None if explained is None else min(max(explained, 0.0), 0.99)
