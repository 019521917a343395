"""Choose a reader by what a source holds, never by what it is called."""

import functools
from collections.abc import Iterator

import pandas as pd

from bartsobol_engine.errors import InputError, quoted
from bartsobol_engine.validation import TreeError, check_draws
from bartsobol_storage.files import File, naming
from bartsobol_storage.header import Batch, Source
from bartsobol_storage.readers import node_table
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.openbt import is_openbt, open_openbt
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.tables import table_pieces


def source_name(item: object) -> str:
    if isinstance(item, File):
        return item.name
    if isinstance(item, PosteriorStore):
        return item.location.name
    return "the table" if isinstance(item, pd.DataFrame) else f"the {type(item).__name__}"


def open_source(item: object, hints: Hints) -> Source:
    """Open a file, a store or an object in memory. Every batch that it yields has been checked."""
    if isinstance(item, PosteriorStore):
        return Source(item.header, item.marginals(), item.batches)
    name = source_name(item)
    with naming(name):
        source = _open_file(item, hints) if isinstance(item, File) else _open_object(item, hints)
    return source._replace(batches=functools.partial(_checked_batches, source, name))


def _checked_batches(source: Source, name: str) -> Iterator[Batch]:
    level_counts, done = source.header.level_counts, 0
    with naming(name):
        try:
            for batch in source.batches():
                check_draws(batch.draws, level_counts)
                done += batch.draws.n_draws
                yield batch
        except TreeError as error:
            raise InputError(f"{TreeError(done + error.draw, error.tree, error.fault)}.") from None
        if not done:
            raise InputError("it holds no draws. Save the fit again with its trees.")


def _open_file(file: File, hints: Hints) -> Source:
    names = file.children()
    if names is not None:
        if not is_openbt(names):
            raise InputError("this folder is neither a bartsobol store nor an OpenBT fit.")
        return open_openbt(file, hints.training)
    if not file.head:
        raise InputError("it is empty. Copy or save it again.")
    if file.head.startswith(b"PK\x03\x04"):
        with file.open_zip() as archive:
            names = archive.namelist()
        if is_openbt(names):
            return open_openbt(file, hints.training)
    return _open_table(file, hints)


def _open_object(model: object, hints: Hints) -> Source:
    if isinstance(model, pd.DataFrame):
        return _open_table(model, hints)
    raise InputError("this is not a supported model. Pass a path, a fitted model or a node table.")


def _open_table(table: File | pd.DataFrame, hints: Hints) -> Source:
    pieces = functools.partial(
        table_pieces, table, encoding=hints.encoding, text_columns=node_table.TEXT_COLUMNS
    )
    columns = next(pieces(rows=10)).names
    missing = [name for name in node_table.COLUMNS if name not in columns]
    if not missing:
        return node_table.open_node_table(pieces, hints.training)
    raise InputError(
        f"it is not a posterior in a supported format. As a node table it lacks {quoted(missing)}."
    )
