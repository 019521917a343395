"""OpenBT 1.2: a saved `.obt` archive, or the folder of a fit."""

import contextlib
import io
import itertools
import posixpath
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError, warn
from bartsobol_engine.messages import worded
from bartsobol_storage.access import limits
from bartsobol_storage.access.files import File, open_member, unpacked
from bartsobol_storage.access.r_data import parse_r_data
from bartsobol_storage.access.sharing import shared_map
from bartsobol_storage.inputs.design import with_ranges
from bartsobol_storage.inputs.header import Batch, Column, Header, Input, Source, numbered_names
from bartsobol_storage.inputs.training import (
    ASK_FOR_DATA,
    Training,
    describe,
    wrong_data,
)
from bartsobol_storage.readers.parsing.cut_grid import CutGrid
from bartsobol_storage.readers.parsing.number_text import Numbers, ends_early, parse_all

_BART, _HETEROSCEDASTIC, _PROBIT, _MODIFIED_PROBIT = 4, 5, 6, 7
_REFUSED = {
    1: "single-tree",
    2: "binomial",
    3: "Poisson",
    8: "truncated-response",
    9: "model mixing",
}
_BATCH_TREES = 50_000
# OpenBT writes seven significant digits.
_PRECISION = 1e-6


class _Folder(NamedTuple):
    names: frozenset[str]
    open: Callable[[str], contextlib.AbstractContextManager[IO[bytes]]]

    def numbers(self, name: str) -> np.ndarray:
        with self.open(name) as stream:
            return parse_all(stream, name)

    def series(self, stem: str) -> list[np.ndarray]:
        """Read the files stem1, stem2 and so on."""
        names = (f"{stem}{number}" for number in itertools.count(1))
        return list(map(self.numbers, itertools.takewhile(self.names.__contains__, names)))


class _Facts(NamedTuple):
    model_type: int
    offset: float
    ranges: np.ndarray | None  # (input, 2)


def is_openbt(names: list[str]) -> bool:
    """Recognise the members of an archive or a folder."""
    return any(name.endswith(".fit") or posixpath.basename(name) == "xi1" for name in names)


def open_openbt(file: File, training: Training | None) -> Source:
    with _open_folder(file) as folder:
        model = _model_name(folder)
        cuts = folder.series("xi")
        if not cuts or sum(name[:2] == "xi" and name[2:].isdigit() for name in folder.names) > len(
            cuts
        ):
            raise InputError(f"the cuts of input {len(cuts) + 1} are missing. Copy the whole fit.")
        facts = _read_facts(folder, len(cuts))
        x, y = _stored_data(folder, len(cuts))
    offset = facts.offset if np.isfinite(facts.offset) else _offset_from_data(y, training)
    if np.isnan(offset):
        warn(
            f"{file.name} lacks post.RData, which holds the response's mean. Indices are exact "
            + worded("without it; for `mean` and for predictions, {remedy}.", remedy=ASK_FOR_DATA)
        )

    def batches() -> Iterator[Batch]:
        with _open_folder(file) as folder, folder.open(model) as stream:
            numbers = Numbers(stream, model)
        yield from _read_draws(numbers, model, CutGrid(cuts), offset, facts.model_type)

    return _with_inputs(batches, x, len(cuts), facts, training)


@contextlib.contextmanager
def _open_folder(file: File) -> Iterator[_Folder]:
    names = file.children()
    if names is not None:
        yield _Folder(frozenset(names), lambda name: file.child(name).open())
        return
    with file.open_zip() as archive:
        paths = [path for path in archive.namelist() if not path.startswith("__MACOSX/")]
        members = {posixpath.basename(path): path for path in paths if not path.endswith("/")}
        if len(members) < sum(not path.endswith("/") for path in paths):
            raise InputError("it holds several fits. Unpack it and pass their folders.")
        yield _Folder(frozenset(members), lambda name: open_member(archive, members[name]))


def _model_name(folder: _Folder) -> str:
    models = [name for name in folder.names if name.endswith(".fit") and name[0] != "."]
    if len(models) != 1:
        raise InputError(f"it must hold one .fit file of trees, and holds {len(models)}.")
    return models[0]


def _read_facts(folder: _Folder, n_inputs: int) -> _Facts:
    if "post.RData" in folder.names:
        facts = _facts_from_post(folder, n_inputs)
    elif "config" in folder.names:
        facts = _facts_from_config(folder)
    else:
        raise InputError("it has neither post.RData nor config. Copy the whole fit.")
    if facts.model_type not in (_BART, _HETEROSCEDASTIC, _PROBIT, _MODIFIED_PROBIT):
        kind = _REFUSED.get(facts.model_type, f"type {facts.model_type}")
        raise InputError(
            f"OpenBT's {kind} models cannot be analysed. Use a bart, hbart or probit fit."
        )
    return facts


def _facts_from_post(folder: _Folder, n_inputs: int) -> _Facts:
    with folder.open("post.RData") as stream:
        packed = stream.read()
    post = parse_r_data(unpacked(io.BytesIO(packed), len(packed)).read()).get("post")
    if post is None:
        raise InputError("post.RData holds no fit. Save it again with openbt.save().")
    model_type, offset = int(post["modeltype"].number()), post["fmean"].number()
    if model_type in (_PROBIT, _MODIFIED_PROBIT):
        from scipy.special import ndtri

        offset = float(ndtri(offset))
    low, high = post["minx"].numbers(), post["maxx"].numbers()
    if not (len(low) == len(high) == n_inputs and np.all(np.isfinite(high - low) & (low <= high))):
        raise InputError("the ranges in post.RData do not match the cuts. Copy the whole fit.")
    return _Facts(model_type, offset, np.column_stack([low, high]))


def _facts_from_config(folder: _Folder) -> _Facts:
    with folder.open("config") as stream:
        words = stream.read(4096).split()
    try:
        model_type, offset = int(words[0]), float(words[3])
    except (ValueError, IndexError):
        raise InputError("its config file is damaged. Copy the whole fit.") from None
    # For regression the response was centred beforehand, and the offset here is always 0.
    return _Facts(model_type, offset if model_type >= _PROBIT else np.nan, None)


def _stored_data(folder: _Folder, n_inputs: int) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the training inputs and the centred response, which are divided among MPI ranks."""
    x, y = (np.concatenate([np.empty(0), *folder.series(stem)]) for stem in "xy")
    if not len(x):
        return None, y
    if len(x) != n_inputs * (len(y) or len(x) // n_inputs) or not np.isfinite(x).all():
        raise InputError("its training files do not match its cuts. Copy the whole fit.")
    return x.reshape(-1, n_inputs), y


def _with_inputs(
    batches: Callable[[], Iterator[Batch]],
    x: np.ndarray | None,
    n_inputs: int,
    facts: _Facts,
    training: Training | None,
) -> Source:
    link = "probit" if facts.model_type >= _PROBIT else "identity"
    names = training.names_by_position(n_inputs) if training else numbered_names(n_inputs)
    columns = None if x is None else list(map(Column, names, x.T))
    if training:
        columns = [training.column(name, categorical=False) for name in names]
        _check_same_inputs(columns, x)
    source = Source(Header(tuple(map(Input, names)), "OpenBT", link=link), None, batches)
    ranges = facts.ranges
    if columns:
        response = training.response_name if training else ""
        source = Source(*describe(columns, "OpenBT", response, link), batches, columns)
        if ranges is None:
            # OpenBT rounds the data's range outward, and its own indices assume that range.
            ranges = np.array(
                [(np.floor(c.values.min()), np.ceil(c.values.max())) for c in columns]
            )
    return source if ranges is None else with_ranges(source, ranges)


def _check_same_inputs(columns: list[Column], x: np.ndarray | None) -> None:
    for column, stored in zip(columns, [] if x is None else x.T, strict=False):
        if len(stored) != len(column.values):
            raise wrong_data(f"it has {len(column.values)} rows, and the fit had {len(stored)}")
        if not np.allclose(np.sort(column.values), np.sort(stored), rtol=_PRECISION, atol=0):
            raise wrong_data(f"column {column.name!r} has other values")


def _offset_from_data(centred: np.ndarray, training: Training | None) -> float:
    """Recover what was subtracted from the response, or return NaN."""
    y = training.response() if training else None
    if y is None:
        return np.nan
    if not len(centred):
        return float(y.mean())
    if len(y) == len(centred):
        # OpenBT subtracts the mean unless it is told to subtract something else.
        shift = np.sort(y) - np.sort(centred)
        tolerance = _PRECISION * np.abs(centred).max()
        if np.ptp(shift) <= 2 * tolerance:
            return float(y.mean() if abs(shift.mean() - y.mean()) <= tolerance else shift.mean())
    raise wrong_data("its response has other values")


def _read_draws(
    numbers: Numbers, model: str, grid: CutGrid, offset: float, model_type: int
) -> Iterator[Batch]:
    n_draws, n_trees, n_variance_trees = numbers.integers(0, 3).tolist()
    start, length = _find_vectors(numbers, model)
    if length[0] != n_draws * n_trees or len(set(length[1:5])) > 1 or n_trees < 1:
        raise InputError(f"{model} is damaged: its vectors do not fit together.")
    # With one variance tree that never splits, its leaf is sigma.
    has_sigma = model_type == _BART and n_variance_trees == 1 and length[9] == n_draws
    step = max(_BATCH_TREES // n_trees, 1)

    def spans() -> Iterator[tuple[int, int, np.ndarray]]:
        node = 0
        for first in range(0, n_draws, step):
            tree_size = numbers.integers(
                start[0] + first * n_trees, min(step, n_draws - first) * n_trees
            )
            if tree_size.sum(dtype=float) > min(length[1] - node, limits.MAX_NODES_PER_DRAW):
                raise InputError(f"{model} is damaged: it declares more nodes than it holds.")
            yield first, node, tree_size
            node += int(tree_size.sum())
        if node != length[1]:
            raise InputError(f"{model} is damaged: it holds more nodes than it declares.")

    def batch_at(span: tuple[int, int, np.ndarray]) -> Batch:
        first, node, tree_size = span
        size = int(tree_size.sum())
        ids, column, position = (numbers.integers(at + node, size) for at in start[1:4])
        value = numbers.floats(start[4] + node, size)
        draws = grid.draws(tree_size, n_trees, ids, column, position, value)
        sigma = numbers.floats(start[9] + first, draws.n_draws) if has_sigma else None
        return Batch(draws._replace(offset=offset), 0, sigma)

    return shared_map(batch_at, spans())


def _find_vectors(numbers: Numbers, model: str) -> tuple[list[int], list[int]]:
    """Return where each of the ten vectors starts, and its length."""
    start, length, at = [], [], 3
    for _ in range(10):
        length.append(int(numbers.integers(at, 1)[0]))
        start.append(at + 1)
        at += 1 + length[-1]
    if at > numbers.count:
        raise ends_early(model)
    if at < numbers.count:
        raise InputError(f"{model} is damaged: it goes on after its last tree.")
    return start, length
