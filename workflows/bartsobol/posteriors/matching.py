"""Find the draws that a result was computed from."""

import functools
import json
from typing import Any

import xarray as xr

from bartsobol.posteriors.origins import load
from bartsobol.posteriors.reading import gather
from bartsobol.posteriors.released import classic_instead
from bartsobol_engine.errors import InputError
from bartsobol_storage.stores.posterior import PosteriorStore


def is_analysed_in(result: xr.Dataset, store: PosteriorStore) -> bool:
    return store.is_known_as(result.attrs.get("posterior", ""), result.attrs)


def analysed_posterior(result: xr.Dataset, posterior: Any) -> PosteriorStore:
    store = load(gather(posterior))
    if "model" not in json.loads(result.attrs.get("fit", "{}")):
        store = classic_instead(store, functools.partial(is_analysed_in, result), "The result")
    if not is_analysed_in(result, store):
        raise InputError("The result comes from another posterior. Pass the one it analysed.")
    return store
