"""What a reader should know before trusting a result, and how a result records it."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.caveats.wording import caveat
from bartsobol_engine.errors import quoted
from bartsobol_storage.inputs.coordinates import along_outputs, output_text
from bartsobol_storage.inputs.header import SAMPLER, Caveat, Header

_MOST_PAIRS = 5
_HIGH_R_HAT = 1.1
_UNEQUAL_SCALES = 100
WIDE_GAP = 0.05
_FEW_DRAWS = 0.005
# For a continuous response, and for a binary one, much of whose variance is always chance.
_ENOUGH_EXPLAINED = (0.5, 0.1)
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
    records = [each._asdict() for each in caveats]
    return {"warnings": json.dumps(records), "caveats": json.dumps([x["text"] for x in records])}


def recorded_caveats(attrs: Mapping[Any, Any]) -> list[Caveat]:
    """Return the warnings that a result's attributes hold, or from which they follow."""
    if "warnings" in attrs:
        return [Caveat.from_json(list(each.values())) for each in json.loads(attrs["warnings"])]
    texts, pairs = (json.loads(attrs.get(key, "[]")) for key in ("caveats", "correlations"))
    is_binary = attrs.get("link", "identity") != "identity"
    found = _fit_caveats(json.loads(attrs.get("fit", "{}")), is_binary) + _correlated(pairs)
    return found + [_in_pythons_words(Caveat.from_json(text)) for text in texts]


def caveats_of_output(attrs: Mapping[Any, Any], explained: float) -> list[Caveat]:
    """Leave out the warnings that are about other outputs. One that was not fitted has NaN."""
    applies = dict.fromkeys(["constant_output", "missing_output"], bool(np.isnan(explained)))
    applies["poor_outputs"] = explained < _ENOUGH_EXPLAINED[0]
    return [each for each in recorded_caveats(attrs) if applies.get(each.code, True)]


def output_names(header: Header) -> list[str]:
    """Return the name of each output, or of the one response."""
    if not header.outputs:
        return [header.response]
    return list(map(output_text, along_outputs(header.outputs)["output"][1]))


def is_poorly_fitted(header: Header) -> np.ndarray:
    """Mark those of several outputs of which the fit explains too little."""
    if "explained" not in header.outputs:
        return np.zeros(header.n_outputs, bool)
    return np.array(header.outputs["explained"][1], float) < _ENOUGH_EXPLAINED[0]


def posterior_caveats(header: Header) -> list[Caveat]:
    """Return what is known of a posterior, whatever the laws."""
    names, codes = header.names, {each.code for each in header.caveats}
    pairs = [(names[each.first], names[each.second], each.value) for each in header.correlations]
    is_binary = bool(header.outcomes or header.fit.get("is_binary", header.link == "probit"))
    return [
        *map(_in_pythons_words, header.caveats),
        *([] if header.is_checked else _correlated(pairs)),
        *([] if "misses_data" in codes or header.outputs else _fit_caveats(header.fit, is_binary)),
    ]


def _in_pythons_words(stored: Caveat) -> Caveat:
    """Format 1 gave each keyword argument's flag after it."""
    flagless = re.sub(r" \(--[a-z]+\)", "", stored.text).replace("use --ignore", "use ignore=")
    return stored._replace(text=flagless) if stored.code == "uncoded" else stored


def _correlated(pairs: list[Any]) -> list[Caveat]:
    listed = [f"{first!r} and {second!r} ({value:.2f})" for first, second, value in pairs]
    names = dict.fromkeys(name for pair in pairs for name in pair[:2])
    evidence = f"{'; '.join(listed[:_MOST_PAIRS])} are strongly correlated"
    remedy = "Give a table of their rows as together=, or fit again without one of each pair."
    return [caveat("dependent_inputs", names, evidence=evidence, remedy=remedy)] * bool(pairs)


def _fit_caveats(fit: Mapping[str, Any], is_binary: bool) -> list[Caveat]:
    enough = _ENOUGH_EXPLAINED[is_binary]
    # From a few dozen runs the estimate is rough, so give it the benefit of the doubt.
    doubt = min(fit.get("explained_se", 0.0), enough / 3)
    return [
        caveat(code, share=max(fit[key], 0.0))
        for code, key in (("poor_fit", "explained"), ("poor_training_fit", "explained_in_training"))
        if key in fit and fit[key] + doubt < enough
    ]


def constant_caveats(count: int, n_draws: int) -> list[Caveat]:
    """Warn of constant draws, unless they are too few to move an interval."""
    is_notable = count > _FEW_DRAWS * n_draws
    are = "is" if count == 1 else "are"
    return [caveat("constant_draws", count=count, total=n_draws, are=are)] * is_notable


def chain_caveats(
    totals: pd.DataFrame, n_chains: int, sampler: str, others: Iterable[Caveat]
) -> list[Caveat]:
    """Speak up only where chains differ both beyond chance and by enough to change a conclusion.

    `totals` has diagnostics by input. With a column `output`, an input may have several rows.
    """
    differing = totals[(totals["r_hat"] > _HIGH_R_HAT) & (totals["chain_gap"] > WIDE_GAP)]
    if differing.empty or any(each.code in _BEYOND_SAMPLING for each in others):
        return []
    differing = differing.sort_values("chain_gap", ascending=False)
    names = differing.index.unique()
    where = f", for {quoted(differing['output'].unique(), 4)}" if "output" in differing else ""
    found = caveat(
        "chains_disagree",
        names,
        names=quoted(names, 4) + where,
        who="The chains" if n_chains > 1 else "The two halves of the chain",
        gap=differing["chain_gap"].max(),
        r_hat=differing["r_hat"].max(),
        how=", with larger burn= and thin=" if sampler == SAMPLER else "",
    )
    return [found]


def ranking_note(result: xr.Dataset) -> str:
    """Say so if the trees were too deep for interactions of every order to be ranked."""
    ranked = int(result.attrs["ranked_order"])
    unranked = result["by_order"].isel(order=slice(ranked, None)).sum("order").mean()
    beyond = float(unranked.compute(scheduler="threads"))
    text = (
        f"The trees are deep, so only sets of up to {ranked} inputs are ranked. Larger ones "
        f"hold {beyond:.1%} of the variance, and are in every total and Shapley effect."
    )
    return text if beyond > 0 else ""


def scale_note(attrs: Mapping[Any, Any], with_remedy: bool = True) -> str:
    """Say so if the indices are not on the response's own scale."""
    if attrs["link"] == "identity":
        return ""
    remedy = ' For shares of the probability, fit with link="identity".'
    note = (
        f"Indices are on the {attrs['scale']} scale: they share out the variance of a score behind "
        "the response, and not of the response itself."
    )
    return note + remedy * (with_remedy and attrs["sampler"] == SAMPLER)


def weighting_note(variances: np.ndarray) -> str:
    """Say so if weighting by variance lets some outputs outweigh others by far."""
    sizes = variances[variances > 0]
    if not len(sizes) or sizes.max() < _UNEQUAL_SCALES * sizes.min():
        return ""
    factor = sizes.max() / sizes.min()
    size = f"about {float(f'{factor:.2g}'):,.0f}" if factor < 1e6 else "over a million"
    return (
        f"The outputs' variances differ by a factor of {size}, and weighting by variance favours "
        "the large ones. If their units differ, judge each output by itself."
    )


def fitted_by(result: xr.Dataset) -> str:
    """Name what made the draws: another program, or one of our models and why."""
    sampler, fit = result.attrs["sampler"], json.loads(result.attrs.get("fit", "{}"))
    if sampler != SAMPLER:
        return str(sampler)
    why = f", since {fit['why_classic']}" if "why_classic" in fit else ""
    return f"{sampler}'s {fit.get('model', 'classic')} trees{why}"


def explained_share(result: xr.Dataset) -> float | None:
    """Return how much of the response our own fit explains. An estimate never claims all of it."""
    explained = json.loads(result.attrs.get("fit", "{}")).get("explained")
    return None if explained is None else min(max(explained, 0.0), 0.99)
