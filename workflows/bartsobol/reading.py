"""`read`: from whatever the user has to a `Posterior`."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bartsobol.conversion import Sources, holds_posterior, load
from bartsobol.posterior import Posterior
from bartsobol_engine.errors import InputError
from bartsobol_storage.addresses import Options
from bartsobol_storage.files import File
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.location import locate
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.stores.result import NESTED_POSTERIOR, RESULT
from bartsobol_storage.tables import Table, read_table
from bartsobol_storage.training import make_training


def read(
    source: Any,
    data: Any = None,
    response: str | None = None,
    *,
    categorical: Sequence[str] = (),
    encoding: str | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Posterior:
    """Read a posterior. Its format is recognised by content.

    Parameters
    ----------
    source : path, URL, fitted model, DataFrame, or a list of these
        A sampler's file, a store, or a node table. A list is joined as chains.
    data : path, URL, DataFrame or array, optional
        The training table, for the names, ranges and levels that the format lacks.
    response : str, optional
        The column of `data` that is the response and not an input.
    categorical : list of str, optional
        Columns of `data` whose values are levels although they look like numbers.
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
    return Posterior(load(gather(source, data, response, categorical, encoding, storage_options)))


def gather(
    source: Any,
    data: Any = None,
    response: str | None = None,
    categorical: Sequence[str] = (),
    encoding: str | None = None,
    storage_options: Options = None,
) -> Sources:
    """Open the stores and the training table among the arguments, but no foreign posterior yet."""
    given = source if isinstance(source, list | tuple) else [source]
    if not given:
        raise InputError("The list of sources is empty. Give at least one.")
    items = [_as_item(each, storage_options) for each in given]
    if data is None:
        if response is not None or categorical:
            raise InputError("response= and categorical= name columns of data=, so pass that too.")
        return Sources(items, Hints(None, encoding), ledger.digest_of(encoding))
    if all(isinstance(item, PosteriorStore) for item in items):
        raise InputError(
            "A stored posterior already records its inputs, so data= (--data) has no effect. "
            "Leave it out, and set ranges with inputs= (--inputs)."
        )
    table = open_table(data, "the data", encoding, storage_options)
    training = make_training(table, response, as_names(categorical))
    said = [table_digest(table), training.response_name, training.categorical, encoding]
    return Sources(items, Hints(training, encoding), ledger.digest_of(said))


def open_table(
    source: Any, name: str, encoding: str | None = None, options: Options = None
) -> Table:
    is_address = isinstance(source, str | os.PathLike)
    return read_table(File(source, options) if is_address else source, name, encoding)


def table_digest(table: Table) -> str:
    frame = table.frame
    texts = dict.fromkeys(frame.columns[frame.dtypes == "object"], str)
    rows = pd.util.hash_pandas_object(frame.astype(texts) if texts else frame, index=False)
    levels = [list(map(str, getattr(dtype, "categories", []))) for dtype in frame.dtypes]
    return ledger.digest_of([table.names, levels, ledger.digest(rows.to_numpy().tobytes())])


def as_names(names: str | Sequence[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else names


def _as_item(source: Any, options: Options) -> object:
    if isinstance(source, Posterior):
        return source._store
    if not isinstance(source, str | os.PathLike):
        return source
    location = locate(source, options)
    claim = ledger.read_claim(location)
    if claim is None and not ledger.is_started(location):
        return File(source, options)
    nested = location.child(NESTED_POSTERIOR)
    if (
        claim
        and claim.kind == RESULT.name
        and holds_posterior(nested, claim.job.get("the draws", ""))
    ):
        return PosteriorStore(nested)
    return PosteriorStore(location)
