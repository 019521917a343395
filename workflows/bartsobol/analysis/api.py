"""`analyze`, and where its posterior is kept while it runs."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from bartsobol.analysis.in_memory import run_in_memory
from bartsobol.analysis.plan import Options, check_request, make_plan
from bartsobol.analysis.stored import count_tasks, run_stored
from bartsobol.arguments import as_list
from bartsobol.execution import claim_for_workers, require_visible
from bartsobol.laws.resolve import parse_inputs
from bartsobol.posteriors.origins import (
    Origin,
    Preflight,
    copy_posterior,
    held_posterior,
    load,
    require_intact,
    write_posterior,
)
from bartsobol.posteriors.reading import gather
from bartsobol.results.caveats import analysis_caveats
from bartsobol.results.opening import open_location
from bartsobol_engine.errors import UserFacingError, warn
from bartsobol_storage.header import Header, Marginal
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import Location, locate
from bartsobol_storage.stores.posterior import POSTERIOR, PosteriorStore
from bartsobol_storage.stores.result import NESTED_POSTERIOR, RESULT


def analyze(
    posterior: Any,
    inputs: Any = None,
    order: int | None = None,
    sets: Iterable[str | Sequence[str]] = (),
    top: int = 100,
    groups: Mapping[str, Sequence[str]] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    chunk_draws: int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Compute exact Sobol' indices and Shapley effects for every draw.

    The inputs are taken to be independent. Work runs on the active `distributed.Client` if there
    is one, and otherwise on Dask's threads.

    Parameters
    ----------
    posterior : Posterior, or anything that `read` takes
    inputs : dict, "empirical", SALib problem or path, optional
        Maps an input's name to ``(low, high)``, a scipy.stats distribution, ``{level: weight}``,
        or ``"empirical"`` for its training values. A path names a TOML file or a table of laws.
        An input that is left out is uniform on its recorded range, its levels or its two values.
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
        set, and more. It is lazy with `out`, and in memory without.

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
    wishes = parse_inputs(inputs, options=storage_options)
    options = Options(
        wishes, order, None if sets is None else as_list(sets), top, groups, chunk_draws
    )
    location = None if out is None else locate(out, storage_options)
    sources = gather(posterior, storage_options=storage_options)
    return run_analysis(sources, options, location, overwrite)


def run_analysis(
    origin: Origin, options: Options, out: Location | None, overwrite: bool
) -> xr.Dataset:
    def preflight(header: Header | None, marginals: list[Marginal] | None) -> None:
        if header is not None:
            check_request(options, header, lambda: marginals)

    if out is None:
        plan = make_plan(options, load(origin, preflight))
        require_visible(plan.store.location)
        result = run_in_memory(plan)
    else:
        store = _write_inside(out, origin, preflight, overwrite) or load(origin, preflight)
        result = _analyze_into(out, store, options, overwrite)
    for caveat in analysis_caveats(result):
        warn(caveat)
    return result


def _write_inside(
    out: Location, origin: Origin, preflight: Preflight, overwrite: bool
) -> PosteriorStore | None:
    """Write the posterior straight into the result store, unless bad input could cost a job."""
    found = ledger.check_target(out, RESULT)
    job = None if origin.only_store() else origin.job()
    nested = out.child(NESTED_POSTERIOR)
    earlier = ledger.read_claim(nested) if job is None else ledger.check_target(nested, POSTERIOR)
    is_other_job = bool(found or earlier) and not (earlier and earlier.job == job)
    if job is None or (is_other_job and not origin.is_checked):
        return None

    def check_and_reserve(header: Header | None, marginals: list[Marginal] | None) -> None:
        preflight(header, marginals)
        require_visible(out)
        if is_other_job and found:
            ledger.refuse_other_job(out, RESULT, found.job | {"the draws": ""}, overwrite)
            Ledger(out, RESULT, {}).claim(0, overwrite)
        ledger.reserve(out, RESULT)

    try:
        return write_posterior(origin, Ledger(nested, POSTERIOR, job), check_and_reserve, overwrite)
    except UserFacingError:
        ledger.release(out)
        raise


def _analyze_into(
    out: Location, store: PosteriorStore, options: Options, overwrite: bool
) -> xr.Dataset:
    plan = make_plan(options, store)
    require_visible(store.location)
    target, nested = Ledger(out, RESULT, plan.job()), out.child(NESTED_POSTERIOR)
    keep = [NESTED_POSTERIOR] if held_posterior(nested, store.identity) else []
    found = ledger.read_claim(out)
    is_interrupted = not (keep or found) and ledger.is_started(nested)
    if is_interrupted:
        # An interrupted conversion or fit of something else is another job too.
        ledger.refuse_other_job(nested, POSTERIOR, {"the draws": store.identity}, overwrite)
    if not store.location.is_durable:
        ledger.check_target(nested, POSTERIOR)
    elif overwrite and (is_interrupted or (found and found.job != target.job)):
        # A damaged posterior must not cost the result that it would replace.
        require_intact(store)
    claim_for_workers(target, count_tasks(plan), overwrite, keep)
    if is_interrupted and store.location.is_durable:
        ledger.discard(nested, POSTERIOR)
    if not store.location.is_durable:
        plan = dataclasses.replace(plan, store=copy_posterior(store, nested, overwrite=True))
    run_stored(plan, target)
    return open_location(out)
