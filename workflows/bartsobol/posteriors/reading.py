"""`read`: from whatever the user has to a `Posterior`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bartsobol.arguments import as_names
from bartsobol.caveats.collecting import collecting_caveats
from bartsobol.posteriors.conversion import Sources
from bartsobol.posteriors.origins import load
from bartsobol.posteriors.posterior import Posterior
from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import worded
from bartsobol_storage.access.addresses import Options
from bartsobol_storage.access.files import File
from bartsobol_storage.inputs.header import Caveat, clean_name, level_label
from bartsobol_storage.inputs.training import make_training
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.recognise import is_json_text
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.identity import digest, digest_of
from bartsobol_storage.stores.location import locate
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.stores.result import kept_posterior
from bartsobol_storage.stores.schema import RESULT
from bartsobol_storage.tables import Table, read_table


def read(
    source: Any,
    data: Any = None,
    response: str | None = None,
    *,
    categorical: Sequence[str] = (),
    levels: Mapping[str, Sequence[Any]] | None = None,
    trace: Any = None,
    encoding: str | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Posterior:
    """Read a posterior. Its format is recognised by content.

    Parameters
    ----------
    source : path, URL, fitted model, DataFrame, or a list of these
        A file of OpenBT, R BART, dbarts or stochtree; a stochtree, bartz or pymc-bart model; a
        forest or boosted model of scikit-learn, XGBoost or LightGBM, which is one draw; a node
        table; or a store. A list is joined as chains.
    data : path, URL, DataFrame or array, optional
        The training table, for the names, ranges and levels that the format lacks.
    response : str, optional
        The column of `data` that is the response and not an input.
    categorical : list of str, optional
        Columns of `data`, or patterns, whose values are levels although they look like numbers.
    levels : dict, optional
        For R BART, dbarts and XGBoost: a factor's levels in order, if the fit cannot show them.
    trace : InferenceData or DataTree, optional
        For pymc-bart: what ``pm.sample`` returned, to check and order the chains.
    encoding : str, optional
        The encoding of text files that are not Unicode, such as ``"cp1251"``.
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    Posterior
        A store is opened lazily. Anything else is read and checked at once, and kept in
        temporary storage until `Posterior.to_zarr` saves it.

    Raises
    ------
    ValueError
        If the content cannot be used.
    OSError
        If a file is missing, or a store is unfinished or damaged.
    """
    sources = gather(source, data, response, categorical, levels, encoding, storage_options)
    return Posterior(load(sources._replace(hints=sources.hints._replace(trace=trace))))


def gather(
    source: Any,
    data: Any = None,
    response: str | None = None,
    categorical: Sequence[str] = (),
    levels: Mapping[str, Sequence[Any]] | None = None,
    encoding: str | None = None,
    storage_options: Options = None,
) -> Sources:
    """Open the stores and the training table among the arguments, but no foreign posterior yet."""
    given = source if isinstance(source, list | tuple) else [source]
    if not given:
        raise InputError("The list of sources is empty. Give at least one.")
    items = [_as_item(each, storage_options) for each in given]
    orders = _level_orders(levels or {})
    are_stores = all(isinstance(item, PosteriorStore) for item in items)
    if are_stores and (data is not None or orders):
        raise InputError(
            worded(
                "A stored posterior already records its inputs, so {data=} has no effect. "
                "Leave it out, and set ranges with {inputs=}."
            )
        )
    patterns = as_names(categorical)
    if data is None:
        if response is not None or patterns:
            fault = "{response=} and {categorical=} name columns of {data=}, so pass that too."
            raise InputError(worded(fault))
        return Sources(items, Hints(None, encoding, orders), digest_of([orders, encoding]))

    caveats: list[Caveat] = []
    table = open_table(data, "the data", encoding, storage_options, [*patterns, *orders], caveats)
    factors = [name for pattern in patterns for name in table.matching([pattern])]
    factors += [name for name in orders if name in table.names]
    training = make_training(table, response, factors)
    hints = [_table_digest(table), training.response_name, training.categorical, orders, encoding]
    return Sources(items, Hints(training, encoding, orders), digest_of(hints), caveats)


def open_table(
    source: Any,
    name: str,
    encoding: str | None,
    options: Options,
    labels: Sequence[str] = (),
    caveats: list[Caveat] | None = None,
    keeps_empty_rows: bool = False,
) -> Table:
    """Read a table. Its columns of `labels` stay text, so that 1.1 and 1.10 are two levels."""
    source = File(source, options) if isinstance(source, str | os.PathLike) else source
    with collecting_caveats([] if caveats is None else caveats):
        return read_table(source, name, encoding, labels, keeps_empty_rows)


def _table_digest(table: Table) -> str:
    frame = table.frame
    texts = dict.fromkeys(frame.columns[frame.dtypes == "object"], str)
    rows = pd.util.hash_pandas_object(frame.astype(texts) if texts else frame, index=False)
    levels = [list(map(str, getattr(dtype, "categories", []))) for dtype in frame.dtypes]
    return digest_of([table.names, levels, digest(rows.to_numpy().tobytes())])


def _level_orders(levels: Any) -> dict[str, tuple[str, ...]]:
    if isinstance(levels, Mapping) and all(np.ndim(order) == 1 for order in levels.values()):
        orders = {clean_name(name): tuple(map(level_label, each)) for name, each in levels.items()}
        if all(len(set(order)) == len(order) for order in orders.values()):
            return orders
    raise InputError('levels must list each level once, in order: {"metal": ["tin", "lead"]}.')


def _as_item(source: Any, options: Options) -> object:
    """Open a store, wrap the address of a file, and leave an object as it is."""
    if isinstance(source, Posterior):
        return source._store
    if is_json_text(source) or not isinstance(source, str | os.PathLike):
        return source
    location = locate(source, options)
    file = File(source, options)
    # A web server may answer for a store's folder as if it were a file, or not at all.
    if not file.base_name.endswith(".zarr") and file.children() is None:
        return file
    claim = ledger.read_claim(location)
    if claim is None and not ledger.is_started(location):
        return file
    kept = kept_posterior(location) if claim and claim.kind == RESULT.name else None
    return kept or PosteriorStore(location)
