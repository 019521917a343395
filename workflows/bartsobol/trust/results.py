"""What a reader should know before trusting a result, in plain words."""

import json

import pandas as pd
import xarray as xr

from bartsobol_engine.errors import quoted
from bartsobol_storage.inputs.header import SAMPLER

_MOST_PAIRS = 5
_HIGH_R_HAT = 1.1
_WIDE_GAP = 0.03
# For a continuous response, and for a binary one, much of whose variance is always chance.
_ENOUGH_EXPLAINED = (0.5, 0.1)


def analysis_caveats(result: xr.Dataset) -> list[str]:
    """Return the caveats that the result's attributes record."""
    caveats = []
    if count := int(result.attrs.get("constant_draws", 0)):
        caveats.append(constant_caveat(count, result.sizes["draw"]))
    return caveats + input_caveats(result)


def constant_caveat(count: int, n_draws: int) -> str:
    return (
        f"{count:,} of {n_draws:,} draws {'is' if count == 1 else 'are'} constant over the inputs. "
        "A constant draw has variance 0 and NaN indices, and summaries leave it out."
    )


def input_caveats(result: xr.Dataset) -> list[str]:
    """Return what was noticed in the posterior, its training data and the input laws."""
    pairs = json.loads(result.attrs.get("correlations", "[]"))
    listed = [f"{first!r} and {second!r} ({value:.2f})" for first, second, value in pairs]
    more = ", and more" if len(listed) > _MOST_PAIRS else ""
    text = (
        f"Training inputs are strongly correlated: {'; '.join(listed[:_MOST_PAIRS])}{more}. "
        "Independence is assumed, so the indices weigh combinations that the data never covered."
    )
    return [text] * bool(pairs) + list(json.loads(result.attrs.get("caveats", "[]")))


def ranking_note(result: xr.Dataset) -> str:
    """Say so if the trees were too deep for interactions of every order to be ranked."""
    ranked = int(result.attrs["ranked_order"])
    beyond = float(result["by_order"].isel(order=slice(ranked, None)).sum("order").mean())
    text = (
        f"The trees are deep, so only sets of up to {ranked} inputs are ranked. Larger ones "
        f"hold {beyond:.1%} of the variance, and are in every total and Shapley effect."
    )
    return text if beyond > 0 else ""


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


def fit_caveats(result: xr.Dataset) -> list[str]:
    if (explained := explained_share(result)) is None:
        return []
    enough = _ENOUGH_EXPLAINED[result.attrs.get("link", "identity") != "identity"]
    text = (
        f"The fit explains only about {explained:.0%} of the response's variance at new "
        "points. The indices share out that part alone, and may be noise. Add runs, or look for "
        "missing inputs."
    )
    # From a few dozen runs the estimate is rough, so give it the benefit of the doubt.
    doubt = min(json.loads(result.attrs["fit"]).get("explained_se", 0.0), enough / 3)
    return [text] if explained + doubt < enough else []


def chain_caveats(totals: pd.DataFrame, n_chains: int) -> list[str]:
    """Speak up only where chains differ both beyond chance and by enough to change a conclusion."""
    differing = totals[(totals["r_hat"] > _HIGH_R_HAT) & (totals["chain_gap"] > _WIDE_GAP)]
    if differing.empty:
        return []
    differing = differing.sort_values("chain_gap", ascending=False)
    who = "The chains" if n_chains > 1 else "The two halves of the chain"
    return [
        f"{who} disagree on {quoted(differing.index, 4)}: total indices differ by up to "
        f"{differing['chain_gap'].max():.2f} (R-hat {differing['r_hat'].max():.2f}). Do not trust "
        "the intervals yet. Sample for longer, with larger burn and thin."
    ]
