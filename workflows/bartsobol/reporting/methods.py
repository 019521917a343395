"""A paragraph on the method, with its references, for a user to adapt for a paper."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bartsobol.labels import Labels
from bartsobol.laws.blocks import COPULA
from bartsobol.results.opening import has_chains
from bartsobol.trust.results import explained_share, recorded_caveats
from bartsobol_engine import __version__
from bartsobol_storage.inputs.header import SAMPLER

# Each is listed if the paragraph cites it in these words.
_REFERENCES = {
    "Chipman et al. 2010": "Chipman, H. A., George, E. I. and McCulloch, R. E. (2010). "
    "BART: Bayesian additive regression trees. Annals of Applied Statistics 4, 266\u2013298.",
    "Horiguchi et al. 2021": "Horiguchi, A., Pratola, M. T. and Santner, T. J. (2021). "
    "Assessing variable activity for Bayesian regression trees. "
    "Reliability Engineering & System Safety 207, 107391.",
    "Lamboni et al. 2011": "Lamboni, M., Monod, H. and Makowski, D. (2011). "
    "Multivariate sensitivity analysis to measure global contribution of input factors in dynamic "
    "models. Reliability Engineering & System Safety 96, 450\u2013459.",
    "Linero and Yang 2018": "Linero, A. R. and Yang, Y. (2018). "
    "Bayesian regression tree ensembles that adapt to smoothness and sparsity. "
    "Journal of the Royal Statistical Society B 80, 1087\u20131110.",
    "Owen 2014": "Owen, A. B. (2014). Sobol' indices and Shapley value. "
    "SIAM/ASA Journal on Uncertainty Quantification 2, 245\u2013251.",
    "Owen and Prieur 2017": "Owen, A. B. and Prieur, C. (2017). "
    "On Shapley value for measuring importance of dependent inputs. "
    "SIAM/ASA Journal on Uncertainty Quantification 5, 986\u20131002.",
    "Sobol' 2001": "Sobol', I. M. (2001). "
    "Global sensitivity indices for nonlinear mathematical models and their Monte Carlo estimates. "
    "Mathematics and Computers in Simulation 55, 271\u2013280.",
}
_BART = ("OpenBT", "R BART", "dbarts", "stochtree", "bartz", "pymc-bart")
_WEIGHTS = {
    "variance": "their variances as weights (Lamboni et al. 2011)",
    "equal": "equal weights",
}


class Methods(NamedTuple):
    """A paragraph, and the works that it cites."""

    text: str
    references: list[str]


def methods(result: xr.Dataset, prob: float, labels: Labels) -> Methods:
    """Describe how a result of one response, or an average over outputs, was made."""
    text = " ".join([*_of_fit(result, labels), *_of_indices(result, prob), *_of_laws(result)])
    return Methods(text, [reference for cited, reference in _REFERENCES.items() if cited in text])


def _of_fit(result: xr.Dataset, labels: Labels) -> Iterator[str]:
    """Yield the sentences on the model, its runs and how well it fits."""
    attrs = result.attrs
    fit = json.loads(attrs.get("fit", "{}"))
    if "output_weights" in attrs:
        subject = "the outputs"
    else:
        subject = labels(attrs["response"]) or "the response"
    yield f"We modelled {subject} by {_model(attrs['sampler'], fit)}."
    for caveat in recorded_caveats(attrs):
        if caveat.code == "failed_runs":
            runs_were, _, _ = caveat.text.partition(" left out")
            yield f"Before the fit, {runs_were} left out for lack of a value."
    if "components" in fit:
        yield f"The outputs were fitted through {fit['components']} components."
    share = explained_share(result)
    if share is not None:
        yield f"In cross-validation, the model explained about {share:.0%} of the variance."


def _model(sampler: str, fit: dict[str, Any]) -> str:
    """Name the kind of model, and what fitted it."""
    model = "Bayesian additive regression trees (BART; Chipman et al. 2010)"
    if sampler in _BART:
        return f"{model}, fitted with {sampler}"
    if sampler != SAMPLER:
        return f"an ensemble of decision trees ({sampler})"
    if fit.get("model") == "soft":
        model += " with soft splits (Linero and Yang 2018)"
    if "rows" in fit:
        model += f", fitted to {fit['rows']:,} runs"
    return model


def _of_indices(result: xr.Dataset, prob: float) -> Iterator[str]:
    """Yield the sentences on what was computed, and what is reported."""
    attrs = result.attrs
    how = "from the trees" if "copula_error" in attrs else "exactly from the trees"
    yield (
        f"For {_draws(result)}, we computed Sobol' indices (Sobol' 2001) and Shapley effects "
        f"(Owen 2014) {how} (Horiguchi et al. 2021), with bartsobol {__version__}."
    )
    if attrs["link"] != "identity":
        yield f"They are shares of the variance on the {attrs['scale']} scale."
    if attrs.get("output_weights"):
        weights = _WEIGHTS.get(attrs["output_weights"], "given weights")
        yield f"Indices were averaged over the outputs, with {weights}."
    if result.sizes["draw"] > 1:
        yield f"We report means and {100 * prob:g}% equal-tailed intervals."


def _draws(result: xr.Dataset) -> str:
    """Say what the indices were computed for."""
    n_draws = result.sizes["draw"]
    if not has_chains(result):
        return f"each of {n_draws:,} fitted models" if n_draws > 1 else "this model"
    draws = f"each of {n_draws:,} posterior draws"
    n_chains = len(np.unique(result["chain"]))
    return f"{draws} from {n_chains} chains" if n_chains > 1 else draws


def _of_laws(result: xr.Dataset) -> Iterator[str]:
    """Yield the sentences on the inputs' laws, and any dependence among them."""
    blocks = [law for law in json.loads(result.attrs["input_laws"]).values() if "members" in law]
    sentence = "Inputs followed the laws in the table above, and were independent"
    if blocks:
        sentence += " outside blocks of dependent inputs, each of which counted as one factor"
    yield f"{sentence}."
    if any(block["law"] == COPULA for block in blocks):
        yield (
            "Correlated inputs were joined by a Gaussian copula, over which indices were "
            "integrated numerically, with an estimated error of "
            f"{result.attrs['copula_error']:.2g}."
        )
    if "member_shapley" in result:
        yield "Members of a block were told apart by Shapley effects (Owen and Prieur 2017)."
