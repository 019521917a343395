"""`analyze`."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bartsobol.analysis.blocks import Precision
from bartsobol.analysis.checking import check_result
from bartsobol.analysis.destinations import InMemory
from bartsobol.analysis.pipeline import run_pipeline
from bartsobol.analysis.plan import Plan, make_plan
from bartsobol.analysis.request import Options, Request, check_request
from bartsobol.analysis.storing import Unwritten, claim_result, place_posterior
from bartsobol.arguments import as_list, require_room
from bartsobol.execution import require_visible
from bartsobol.laws.resolve import parse_inputs
from bartsobol.placing.decisions import Output, named_output
from bartsobol.posteriors.origins import Origin
from bartsobol.posteriors.reading import gather
from bartsobol.results.opening import open_location
from bartsobol.trust.results import recorded_caveats
from bartsobol_engine.errors import byte_size, warn
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.header import Marginal, Source
from bartsobol_storage.inputs.training import rows_of
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.stores.schema import RESULT

_LARGE_BYTES = 250_000_000


def analyze(
    posterior: Any,
    inputs: Any = None,
    order: int | None = None,
    sets: Iterable[str | Sequence[str]] = (),
    top: int = 100,
    groups: Mapping[str, Sequence[str]] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    together: Mapping[str, Any] | str | None = None,
    correlation: Any = None,
    max_draws: int | None = None,
    overwrite: bool = False,
    chunk_draws: int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Compute exact Sobol' indices and Shapley effects for every draw.

    Inputs vary independently, unless `together` or `correlation` joins them in blocks. Work runs on
    the active `distributed.Client` if there is one, and otherwise on Dask's threads.

    Parameters
    ----------
    posterior : Posterior, or anything that `read` takes
    inputs : dict, "empirical", SALib problem or path, optional
        Maps an input's name to ``(low, high)``, a scipy.stats distribution, ``{level: weight}``,
        or ``"empirical"`` for its training values. Distributions of chaospy and OpenTURNS work
        too. A path names a TOML file or a table of laws. Here and wherever inputs are listed, a
        name may be a pattern such as ``"R*"``; an exact name wins.
        A problem's names go, in order, to inputs that have none. So do those of SALib's parameter
        file. An input that is left out is uniform on its recorded range, its levels or its two
        values, or for soft trees on its few whole numbers.
    order : int, optional
        List every set of up to this many inputs.
    sets : list, optional
        Further sets to list, each as a tuple of names or a label such as ``"x1:x2"``.
    top : int, default 100
        List this many interactions of any order: those of largest posterior mean. With very
        deep trees, only pairs, or sets up to `order`, are ranked; ``attrs["ranked_order"]`` says.
    groups : dict, optional
        Maps a name to a list of inputs, whose closed and total indices are wanted.
    out : path or URL, optional
        Write the result to this Zarr store. Repeating the call finishes what is missing.
    together : dict or "auto", optional
        Blocks of dependent inputs, each of which becomes one entry of the result. Maps a block's
        name to a list of inputs, which then vary as in the training rows; to a table of equally
        likely rows; or to weights on a MultiIndex, as from ``value_counts``. "auto" takes the
        blocks that the check of the runs found. An input that is blank for some levels of another
        is always in a block with it.
    correlation : dict, DataFrame or DataArray, optional
        ``{("wind", "wave"): 0.8}``, or a labelled matrix. A Gaussian copula joins the laws of these
        inputs in a block. The numbers are the correlations of their normal scores; for a rank
        correlation r, give 2 sin(pi r / 6). Indices are then within 0.002, and
        ``attrs["copula_error"]`` has the estimated error.
    max_draws : int, optional
        Analyse at most this many draws, evenly spaced.
    overwrite : bool, default False
        Replace a different job's result at `out`. Nothing else is ever replaced.
    chunk_draws : int, optional
        Draws in each task and stored chunk. No value depends on it.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    xarray.Dataset
        ``first_order``, ``total_order`` and ``shapley`` by draw and input, ``sobol`` by draw and
        set, and more. It is lazy with `out`, and in memory without. With several outputs, each
        variable also has the dimension ``output``. Under a copula, or rows of few values, there are
        ``member_first_order``, ``member_total_order`` and ``member_shapley`` too, in which a block
        of up to 8 inputs gives way to its members.

    Warns
    -----
    UserWarning
        Whenever the runs or the fit cannot support the answer. ``attrs["warnings"]`` keeps each
        warning, as JSON with its ``code``, ``inputs`` and ``text``.

    Notes
    -----
    An input's first-order index is the share of the variance that knowing it alone would remove.
    Its total index adds every interaction that it takes part in, so a total near zero means that
    the input can be fixed. Its Shapley effect lies between the two, and these effects sum to one.
    Totals and Shapley effects cover all orders, whichever sets are listed.

    Examples
    --------
    The function that is 1 where both of two inputs exceed one half, and 0 elsewhere:

    >>> import bartsobol as bs, pandas as pd
    >>> tree = {"variable": ["a", None, "b", None, None], "value": [0.5, 0, 0.5, 0, 1]}
    >>> nodes = pd.DataFrame({"draw": 0, "tree": 0, **tree})
    >>> result = bs.analyze(nodes, inputs={"a": (0, 1), "b": (0, 1)})
    >>> result.sobol.isel(draw=0).to_series().round(3).to_dict()
    {'a': 0.333, 'b': 0.333, 'a:b': 0.333}
    """
    given = parse_inputs(inputs, None, storage_options, together=together, correlation=correlation)
    options = Options(
        given, order, None if sets is None else as_list(sets), top, groups, chunk_draws, max_draws
    )
    output = None if out is None else named_output(out, storage_options, RESULT, overwrite)
    sources = gather(posterior, storage_options=storage_options)
    return run_analysis(sources, options, output)


def run_analysis(origin: Origin, options: Options, output: Output | None) -> xr.Dataset:
    """Analyse the posterior of an origin, into memory or into a store, and warn of the result."""
    placed = place_posterior(origin, output)
    if isinstance(placed, Unwritten):
        store, request = _check_and_write(placed, options)
    else:
        store = placed
        request = check_request(options, store.header, store)
    plan = make_plan(request, options, store)
    require_visible(store.location)

    if output is None:
        require_room(plan.n_bytes, worded("Write it to a store with {out=}, or set {max_draws=}."))
        _tell_size(plan)
        result = run_pipeline(plan, InMemory())
    elif claimed := claim_result(output, plan):
        _tell_size(plan)
        result = run_pipeline(*claimed)
    else:
        result = _checked_again(open_location(output.location), plan)
    for caveat in recorded_caveats(result.attrs):
        warn(caveat.text)
    return result


class _RunsOfSource(NamedTuple):
    """The `KeptRuns` of a posterior that is yet to be written."""

    source: Source

    def marginals(self) -> list[Marginal] | None:
        return self.source.marginals

    def rows(self) -> np.ndarray | None:
        return rows_of(self.source)


def _check_and_write(placed: Unwritten, options: Options) -> tuple[PosteriorStore, Request]:
    """Fit or convert a posterior. Refuse a bad request first, since that may take hours."""
    prepared = placed.prepare()
    source, is_final, *_ = prepared.outline
    request = check_request(options, source.header, _RunsOfSource(source)) if source else None
    store = placed.write(prepared)
    if request is None or not is_final:
        # Only now are the ranges of all the joined sources known.
        request = check_request(options, store.header, store)
    return store, request


def _tell_size(plan: Plan) -> None:
    if plan.header.outputs and plan.n_bytes > _LARGE_BYTES:
        warn(
            worded(
                "The result will take up to {size}, for {n_outputs:,} outputs and {n_draws:,} "
                "draws. A smaller {max_draws=} or {top=} makes it smaller.",
                size=byte_size(plan.n_bytes),
                n_outputs=plan.header.n_outputs,
                n_draws=len(plan.draws),
            )
        )


def _checked_again(result: xr.Dataset, plan: Plan) -> xr.Dataset:
    """Give a reused result the warnings of this call, which are no part of its identity."""

    def totals_of(chunk: int) -> np.ndarray:
        totals = result["total_order"][plan.rows_of_chunk(chunk)].to_numpy()
        return totals.reshape(len(totals), plan.header.n_outputs, -1)

    plan = dataclasses.replace(plan, copula=Precision(0, result.attrs.get("copula_error", 0)))
    result.attrs |= check_result(plan, totals_of, result.attrs["constant_draws"])
    # Another name for these draws may depend on the warnings, which have just changed.
    result.attrs["posterior"] = plan.store.identity
    return result
