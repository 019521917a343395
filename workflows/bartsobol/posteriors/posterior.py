"""The `Posterior` class."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.placing.decisions import named_output
from bartsobol.posteriors import describing
from bartsobol.posteriors.copying import copy_posterior
from bartsobol.posteriors.prediction import as_points, predict_draws
from bartsobol_storage.inputs.coordinates import along_outputs
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.stores.schema import POSTERIOR


class Posterior:
    """Draws of a sum-of-trees function, kept in a Zarr store and read a chunk at a time.

    Get one from `read` or `fit`; the constructor is not public.
    """

    def __init__(self, store: PosteriorStore) -> None:
        self._store = store

    def __repr__(self) -> str:
        return describing.as_text(self._store)

    def _repr_html_(self) -> str:
        return describing.as_html(self._store)

    @property
    def variables(self) -> list[str]:
        """The names of the inputs, in order."""
        return self._store.header.names

    @property
    def n_draws(self) -> int:
        """The number of draws, over all chains."""
        return self._store.n_draws

    @property
    def n_chains(self) -> int:
        """The number of chains."""
        return self._store.n_chains

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The recorded range of each numeric input that has one."""
        return {each.name: each.range for each in self._store.header.inputs if each.range}

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels of each categorical input."""
        return {each.name: list(each.levels) for each in self._store.header.inputs if each.levels}

    @property
    def sigma(self) -> xr.DataArray:
        """The noise standard deviation of each draw, or NaN where it is not known."""
        attrs = {"long_name": "noise standard deviation"}
        return xr.DataArray(self._store.sigma(), self._draws(), self._dims(), "sigma", attrs)

    def predict(self, x: Any) -> xr.DataArray:
        """Evaluate every draw at some points.

        Parameters
        ----------
        x : DataFrame, path or array (row, input)
            A table's columns are matched by name, and others are ignored. An array's columns
            are taken in the order of `variables`.

        Returns
        -------
        xarray.DataArray (draw, row), or (draw, row, output)
            The draw's function, without noise, in the response's units. For a binary response it
            is on the latent scale.
        """
        points = as_points(x, self._store.header)
        values = predict_draws(self._store, points)
        has_labels = isinstance(x, pd.DataFrame) and x.index.nlevels == 1
        rows = x.index.to_numpy() if has_labels else np.arange(len(points))
        attrs = {"long_name": "value of the draw's function", "link": self._store.header.link}
        return xr.DataArray(values, self._draws() | {"row": rows}, self._dims("row"), "f", attrs)

    def to_zarr(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> "Posterior":
        """Save the posterior as a Zarr store, which `read` opens again.

        Parameters
        ----------
        path : path or URL
            A new or empty folder. Saving the same posterior there again finishes what is missing.
        overwrite : bool, default False
            Replace another posterior store at `path`. Nothing else is ever replaced.
        storage_options : dict, optional
            Passed to fsspec for URLs.

        Returns
        -------
        Posterior
            The same draws, read from the new store.
        """
        output = named_output(path, storage_options, POSTERIOR, overwrite)
        return Posterior(copy_posterior(self._store, output))

    def _draws(self) -> dict[str, Any]:
        """Return the coordinates along the draws, and along any outputs."""
        along_draws = {"draw": np.arange(self.n_draws), "chain": ("draw", self._store.chains())}
        return along_draws | along_outputs(self._store.header.outputs)

    def _dims(self, *between: str) -> tuple[str, ...]:
        dims = ("draw", *between)
        return (*dims, "output") if self._store.header.outputs else dims
