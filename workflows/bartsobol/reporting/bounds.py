"""Upper bounds on shares of the response's variance, which allow for the errors of the fit.

A bound has two parts: a high quantile of the share over the draws, and all of the variance that
the fit leaves unexplained. The runs cannot tell how much of that is noise.
"""

import json
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.labels import percent
from bartsobol.results.overall import mean_by_output, slabs_of_draws
from bartsobol_storage.inputs.coordinates import along_outputs

# The share of the draws that may lie above a bound, whatever the report's intervals are.
TAIL = 0.025
_STANDARD_ERRORS = 2
# With more than this unexplained, a bound says nothing.
_HOPELESS = 0.5


class Unexplained(NamedTuple):
    """The share of each output's variance that the fit misses: an estimate, and a bound."""

    about: np.ndarray  # (output)
    at_most: np.ndarray  # (output)

    @property
    def is_hopeless(self) -> bool:
        return bool(self.at_most.max() > _HOPELESS)


def is_latent(result: xr.Dataset) -> bool:
    """Say whether the shares are of a score behind the response."""
    return bool(result.attrs["scale"] != "response")


def by_output(values: xr.DataArray) -> xr.DataArray:
    """Give a variable the dimension `output`, which has length 1 for a single response."""
    return values if "output" in values.dims else values.expand_dims("output")


def high_quantile(shares: xr.DataArray) -> np.ndarray:
    """Return for each output the value that at most `TAIL` of the draws exceed.

    `shares` is (draw) or (draw, output). A constant draw counts as 0.
    """
    draws = np.concatenate([slab for _, slab in slabs_of_draws(by_output(shares))])
    return np.asarray(np.quantile(np.nan_to_num(draws), 1 - TAIL, axis=0, method="inverted_cdf"))


def unexplained_share(result: xr.Dataset) -> Unexplained | None:
    """Return what the fit misses under the result's laws, or None if that was not measured.

    Laws that are narrower than the runs leave less variance, of which the same error is more.
    """
    explained = json.loads(result.attrs.get("fit", "{}")).get("explained")
    if explained is None or is_latent(result):
        return None
    errors = _held_out_errors(result)
    if errors is None:
        # Only an estimate is left, and doubling it allows for its error.
        missed = 1 - np.atleast_1d(result.coords.get("explained", explained))
        missed = np.clip(np.nan_to_num(missed), 0, 1)
        return Unexplained(missed, 2 * missed)
    variance = mean_by_output(by_output(result["variance"]))
    mean, standard_error = errors.T
    high = mean + _STANDARD_ERRORS * standard_error
    with np.errstate(invalid="ignore"):
        return Unexplained(
            about=np.nan_to_num(mean / (variance + mean)),
            at_most=np.nan_to_num(high / (variance + high)),
        )


def _held_out_errors(result: xr.Dataset) -> np.ndarray | None:
    """Return (output, 2) for the selected outputs: a mean squared error and its standard error."""
    if "held_out_error" not in result.attrs or "output_weights" in result.attrs:
        return None
    errors = np.array(json.loads(result.attrs["held_out_error"]), float)
    if len(errors) == 1:
        return errors
    if "output" not in result.coords or "outputs" not in result.attrs:
        return None
    _, labels = along_outputs(json.loads(result.attrs["outputs"]))["output"]
    positions = pd.Index(labels).get_indexer(np.atleast_1d(result["output"]))
    return errors[positions] if positions.min() >= 0 else None


def at_most(share: float) -> str:
    """Word an upper bound, which must be rounded upwards."""
    step = 0.001 if share < 0.094 else 0.01
    # The indices carry rounding error, which is no reason to go up a step.
    steps = max(math.ceil(share / step - 1e-9), 1)
    return f"at most {percent(min(steps * step, 1.0))}"
