"""Choose a reader by what a source holds, never by what it is called."""

import functools
import io
import re
from collections.abc import Iterator
from typing import IO, Any

import pandas as pd

from bartsobol_engine.errors import InputError, quoted
from bartsobol_engine.messages import Either, Message, python_only, worded
from bartsobol_engine.terms.validation import check_draws, counting_from
from bartsobol_storage.access.files import File, naming
from bartsobol_storage.access.r_data import is_r_data, only_data_frame, parse_r_data
from bartsobol_storage.inputs.dummies import fold_dummies
from bartsobol_storage.inputs.header import Batch, Source
from bartsobol_storage.readers import dbarts, node_table, r_bart
from bartsobol_storage.readers.bartz import open_bartz
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.learners.composites import LEARNERS, packages_of, read_learner
from bartsobol_storage.readers.learners.ensemble import ensemble_source
from bartsobol_storage.readers.learners.lightgbm import read_lightgbm_json, read_lightgbm_text
from bartsobol_storage.readers.learners.xgboost import read_xgboost
from bartsobol_storage.readers.openbt import is_openbt, open_openbt
from bartsobol_storage.readers.parsing.binary_json import parse_binary_json
from bartsobol_storage.readers.parsing.fields import expecting
from bartsobol_storage.readers.parsing.json_stream import JsonStream
from bartsobol_storage.readers.pymc_bart import open_pymc_bart
from bartsobol_storage.readers.stochtree import open_live_stochtree, open_stochtree
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.tables import Table, table_pieces
from bartsobol_storage.tables.array_files import holds_arrays
from bartsobol_storage.tables.text import find_encoding, open_text

_KEYWORDS = {*node_table.COLUMNS, *dbarts.COLUMNS, "chain", "sample", "levels"}
_PICKLE = re.compile(rb"\x80[\x02-\x05]|c[\w.]+\n\w+\n[pq]|\([dl]p0\n|[\]}]q\x00")
_TO_FIT = worded(
    "To fit a table of runs, name its response: {how}.",
    how=Either("`bs.fit(table, response)`", "--response COLUMN"),
)
_BINARY_JSON = b"{L\0"
_JSON = re.compile(r'\s*\{\s*("|\}|$)')
_LEARNER_JSON = re.compile(r'\s*\{\s*("learner"|"name"\s*:\s*"tree"|"average_output")')
_XGBOOST_DUMP = re.compile(rb'booster\[0\]:|\[\s*\{\s*"nodeid"')
_LIGHTGBM_TEXT = re.compile(r"tree\r?\nversion=")


def is_json_text(text: object) -> bool:
    return isinstance(text, str) and _JSON.match(text) is not None


def is_table_of_runs(file: File, encoding: str | None) -> bool:
    """Tell a table to be fitted from a posterior, reading as little as possible."""
    with naming(file.name):
        if holds_arrays(file):
            return True
        if file.children() is not None or _is_json(file) or _is_archived_fit(file):
            return False
        if file.head.startswith((b"tree\n", b"tree\r\n", _BINARY_JSON)):
            return False
        if _PICKLE.match(file.head) or (is_r_data(file.head) and not _is_r_table(file)):
            return False
        piece = next(table_pieces(file, encoding=encoding, rows=10)).with_keywords(_KEYWORDS)
    return not any({*columns} <= {*piece.names} for columns in (node_table.COLUMNS, dbarts.COLUMNS))


def source_name(item: object) -> str:
    if isinstance(item, File):
        return item.name
    if isinstance(item, PosteriorStore):
        return item.location.name
    if isinstance(item, str):
        return "the JSON text"
    return "the table" if isinstance(item, pd.DataFrame) else f"the {type(item).__name__}"


def open_source(item: object, hints: Hints) -> Source:
    """Open a file, a store or an object in memory. Every batch that it yields has been checked."""
    if isinstance(item, PosteriorStore):
        if item.header.outputs:
            raise InputError(
                "Fits of several outputs cannot be joined, since each has components of its own. "
                + worded("Fit once, with more {chains=}.")
            )
        return Source(item.header, item.marginals(), item.batches, stored_rows=item.rows())
    name = source_name(item)
    with naming(name):
        source = _open_file(item, hints) if isinstance(item, File) else _open_object(item, hints)
        if hints.levels and source.header.sampler not in ("R BART", "dbarts", "XGBoost"):
            raise InputError(
                worded("{levels=} is for R BART, dbarts and XGBoost only. Leave it out.")
            )
    return fold_dummies(source._replace(batches=functools.partial(_checked_batches, source, name)))


def _checked_batches(source: Source, name: str) -> Iterator[Batch]:
    """Check each batch, and name the file and the draw in any error."""
    level_counts, batches, done = source.header.level_counts, source.batches(), 0
    while True:
        with naming(name), counting_from(done):
            batch = next(batches, None)
            if batch is not None:
                check_draws(batch.draws, level_counts)
            elif not done:
                raise InputError("it holds no draws. Save the fit again with its trees.")
        if batch is None:
            return
        done += batch.draws.n_draws
        yield batch


def _open_file(file: File, hints: Hints) -> Source:
    if holds_arrays(file):
        raise InputError("it holds arrays, and no trees. " + _TO_FIT)
    names = file.children()
    if names is not None:
        if not is_openbt(names):
            raise InputError("this folder is neither a bartsobol store nor an OpenBT fit.")
        return open_openbt(file, hints.training)
    if not file.head:
        raise InputError("it is empty. Copy or save it again.")
    if _PICKLE.match(file.head):
        remedy = python_only("load it in Python and pass the object to bartsobol.read.")
        raise InputError(
            Message(
                "it is a pickle, which can run code and so is never opened. If you trust it, ",
                remedy,
            )
        )
    if is_r_data(file.head):
        return _open_r(file, hints)
    if _is_archived_fit(file):
        return open_openbt(file, hints.training)
    if file.head.startswith(_BINARY_JSON):
        with file.open() as stream, expecting("a model of XGBoost"):
            model = read_xgboost(parse_binary_json(stream.read()), hints)
            return ensemble_source(model, hints.training)
    if file.head.startswith(b"binf"):
        raise InputError(
            'it is in the old binary form of XGBoost. Save it with save_model("model.json").'
        )
    if _XGBOOST_DUMP.match(file.head):
        raise InputError('a dump of XGBoost is not the whole model. Use save_model("model.json").')
    if _is_json(file) or _LIGHTGBM_TEXT.match(file.head[:40].decode("ascii", "ignore")):
        with open_text(file, hints.encoding or find_encoding(file)) as text:
            return _open_text(text, hints)
    return _open_table(file, hints)


def _open_text(text: IO[str], hints: Hints) -> Source:
    """Stochtree's JSON is streamed. A learner's one model is read whole."""
    start = text.read(200)
    if not (_LIGHTGBM_TEXT.match(start) or _LEARNER_JSON.match(start)):
        return open_stochtree(JsonStream(text, start), hints.training)
    with expecting("a model of XGBoost or LightGBM"):
        if _LIGHTGBM_TEXT.match(start):
            model = read_lightgbm_text(start + text.read(), hints)
        else:
            document = JsonStream(text, start).whole()
            model = (read_xgboost if "learner" in document else read_lightgbm_json)(document, hints)
        return ensemble_source(model, hints.training)


def _is_archived_fit(file: File) -> bool:
    if not file.head.startswith(b"PK\x03\x04"):
        return False
    with file.open_zip() as archive:
        return is_openbt(archive.namelist())


def _is_json(file: File) -> bool:
    # Without zero bytes and a byte-order mark, the start of JSON is the same in every encoding.
    return is_json_text(file.head[:200].replace(b"\0", b"").decode("ascii", "ignore"))


def _is_r_table(file: File) -> bool:
    with file.open() as stream:
        data = stream.read()
    return b"data.frame" in data and b"treedraws" not in data and b"dbarts" not in data


def _open_r(file: File, hints: Hints) -> Source:
    with file.open() as stream:
        data = stream.read()
    # The parser cannot get through dbarts' own objects.
    if b"dbartsSampler" in data or b"dbartsControl" in data:
        raise InputError(dbarts.EXPORT)
    objects = parse_r_data(data)
    del data
    known = r_bart.LINKS.keys() | r_bart.REFUSED.keys()
    fits = [name for name, each in objects.items() if known.intersection(each.classes)]
    if len(fits) > 1:
        raise InputError(f"it holds the fits {quoted(fits)}. Save the one you mean with saveRDS().")
    if fits:
        return r_bart.open_r_bart(objects[fits[0]], hints)
    classes = {name for each in objects.values() for name in each.classes}
    if classes & {"bart", "rbart"}:
        raise InputError(dbarts.EXPORT)
    if "data.frame" not in classes:
        held = f"objects of class {quoted(sorted(classes))}" if classes else "no fit"
        raise InputError(f"it holds {held}. A fit of R's BART, or dbarts' trees, is needed.")
    return _open_table(only_data_frame(objects), hints, file.name)


def _open_object(model: Any, hints: Hints) -> Source:
    if isinstance(model, pd.DataFrame):
        return _open_table(model, hints)
    if isinstance(model, str):
        return _open_text(io.StringIO(model), hints)
    # A search may hold a sampler's estimator too.
    model = getattr(model, "__dict__", {}).get("best_estimator_", model)
    packages = packages_of(model)
    if "stochtree" in packages:
        return open_live_stochtree(model, hints.training)
    if known := [each for each in LEARNERS if each in packages]:
        with expecting(f"a model of {known[0]}"):
            return ensemble_source(read_learner(model, hints), hints.training)
    if "bartz" in packages:
        return open_bartz(model, hints.training)
    if packages & {"pymc", "pytensor"}:
        return open_pymc_bart(model, hints)
    if getattr(model, "attrs", {}).get("format") == "bartsobol result":
        raise InputError("a result holds no trees. Pass its posterior, or the path of its store.")
    if hasattr(model, "posterior"):
        raise InputError(
            worded("a trace holds no trees. Pass the BART variable, and this as {trace=}.")
        )
    raise InputError("this is not a supported model. Pass a path, a fitted model or a node table.")


def _open_table(table: File | pd.DataFrame, hints: Hints, name: str = "the table") -> Source:
    def pieces(**options: int) -> Iterator[Table]:
        for piece in table_pieces(table, name, hints.encoding, node_table.TEXT_COLUMNS, **options):
            yield piece.with_keywords(_KEYWORDS)

    columns = next(pieces(rows=10)).names
    missing = [name for name in node_table.COLUMNS if name not in columns]
    if not missing:
        return node_table.open_node_table(pieces(), hints.training)
    if set(dbarts.COLUMNS) <= set(columns):
        return dbarts.open_dbarts(pieces, hints)
    raise InputError(
        f"it is not a posterior in a supported format: as a node table it lacks {quoted(missing)}. "
        + _TO_FIT
    )
