"""Find the draws that a result was computed from."""

from typing import Any

import xarray as xr

from bartsobol.posteriors.copying import earlier_fit_instead
from bartsobol.posteriors.origins import load
from bartsobol.posteriors.reading import gather
from bartsobol_engine.errors import InputError
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.stores.result import kept_posterior


def is_analysed_in(result: xr.Dataset, store: PosteriorStore) -> bool:
    """Say whether a result is of these draws."""
    return store.is_known_as(result.attrs.get("posterior", ""), result.attrs)


def analysed_posterior(result: xr.Dataset, posterior: Any) -> PosteriorStore:
    """Open the posterior that the user gives with a result, and refuse any but the result's."""
    store = load(gather(posterior))
    if store.call and "location" in result.encoding:
        kept = kept_posterior(result.encoding["location"])
        store = earlier_fit_instead(store, kept, "The result")
    if not is_analysed_in(result, store):
        raise InputError("The result comes from another posterior. Pass the one it analysed.")
    return store
