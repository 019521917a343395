"""stochtree's JSON, read a draw at a time."""

import io
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.layouts import preorder
from bartsobol_engine.terms.trees import AT_MOST, Draws, make_draws, ordered_rules
from bartsobol_engine.terms.validation import counting_from
from bartsobol_engine.text.json_trees import Trees, parse_trees
from bartsobol_storage.access.sharing import shared_map
from bartsobol_storage.access.spool import Place, Spool
from bartsobol_storage.readers.parsing.fields import as_indices, expecting, joined_field
from bartsobol_storage.readers.parsing.json_stream import JsonStream

LAYOUT = "a stochtree BART model"
_ARRAYS = ("left", "right", "split_index", "node_type", "leaf_value", "threshold")
_CATEGORICAL_SPLIT = 2
_NODE = np.dtype([("column", "i4"), ("value", "f8")])
_BUNDLE_CHARACTERS = 1 << 21


class _Draw(NamedTuple):
    number: int
    nodes: np.ndarray
    fields: list[str]


class Forest:
    """The draws of the first forest, which wait in a temporary file.

    The text lists draw 10 before draw 2, and gives their scale only after them all.
    """

    def __init__(self) -> None:
        self.facts: dict[str, Any] = {}
        self.places: dict[int, tuple[Place, int]] = {}  # with the number of nodes
        self.fault: InputError | None = None
        self.fields: set[str] = set()  # of its draws and their first trees
        self._spool = Spool()

    def add(self, draws: Iterable[_Draw | InputError]) -> None:
        """Keep draws, or else the first fault: what follows may give a better reason."""
        for each in draws:
            if isinstance(each, InputError):
                self.fault = self.fault or each
                continue
            self.fields.update(each.fields)
            self.places[each.number] = self._spool.put(each.nodes), len(each.nodes)

    def draws(self, first: int, stop: int, offset: float, scale: float) -> Draws:
        pieces = [self._spool.get(self.places[number][0]) for number in range(first, stop)]
        nodes = np.concatenate(pieces)
        is_leaf = nodes["column"] < 0
        splits = ordered_rules(nodes["column"][~is_leaf], nodes["value"][~is_leaf], AT_MOST)
        node_count = np.array(list(map(len, pieces)))
        return make_draws(node_count, is_leaf, splits, nodes["value"][is_leaf], offset, scale)


def read_document(stream: JsonStream) -> tuple[dict[str, Any], Forest]:
    model: dict[str, Any] = {}
    forest = Forest()
    for key in stream.keys():  # noqa: SIM118
        if key != "forests":
            model[key] = stream.value()
            continue
        for name in stream.keys():  # noqa: SIM118
            is_mean = name in ("forest_0", "mean_forest")
            bundles = _bundles(stream, forest.facts if is_mean else {})
            for draws in shared_map(_read_bundle if is_mean else lambda _: [], bundles):
                forest.add(draws)
    stream.finish()
    return model, forest


def _bundles(stream: JsonStream, facts: dict[str, Any]) -> Iterator[list[tuple[int, str]]]:
    """Yield the numbers and texts of a forest's draws, and leave its other entries in `facts`."""
    bundle, size = [], 0
    for entry in stream.keys():  # noqa: SIM118
        if not re.fullmatch(r"forest_\d{1,15}", entry, re.ASCII):
            facts[entry] = stream.value()
            continue
        bundle.append((int(entry.removeprefix("forest_")), stream.text_of_object()))
        if (size := size + len(bundle[-1][1])) > _BUNDLE_CHARACTERS:
            yield bundle
            bundle, size = [], 0
    yield bundle


def _read_bundle(bundle: list[tuple[int, str]]) -> list[_Draw | InputError]:
    parsed = [
        parse_trees(f"{text}\n".encode(errors="replace"), _ARRAYS)
        or JsonStream(io.StringIO(), text).whole()
        for _, text in bundle
    ]
    numbers = [number for number, _ in bundle]
    found = _read_draws(numbers, parsed) if bundle else []
    if len(found) < len(bundle):
        # Draws are not numbered in order, so only one at a time can name the fault.
        return [_read_draws([number], [x])[0] for number, x in zip(numbers, parsed, strict=True)]
    return found


def _read_draws(numbers: list[int], parsed: list[Any]) -> list[_Draw | InputError]:
    try:
        with counting_from(numbers[0]), expecting(LAYOUT):
            draws = [each if isinstance(each, Trees) else _from_object(each) for each in parsed]
            if not all(0 < len(each.sizes) == each.rest["num_trees"] for each in draws):
                raise ValueError("a draw has the wrong number of trees")
            fields = (
                [*x.rest["tree_0"], *(key for key in x.rest if key[:5] != "tree_")] for x in draws
            )
            return list(map(_Draw, numbers, _in_preorder(draws), fields))
    except InputError as error:
        return [error]


def _from_object(draw: Any) -> Trees:
    trees = [draw[f"tree_{at}"] for at in range(sum(key.startswith("tree_") for key in draw))]
    sizes = np.array([len(tree["left"]) for tree in trees], np.int64)
    return Trees(sizes, np.array([joined_field(trees, name, sizes) for name in _ARRAYS]), draw)


def _in_preorder(draws: list[Trees]) -> list[np.ndarray]:
    """The arrays also hold deleted nodes and stale fields."""
    arrays, sizes = np.hstack([x.arrays for x in draws]), [x.sizes for x in draws]
    left, right, column, kind = as_indices(arrays[:4])
    order, counts = preorder(left, right, np.concatenate(sizes), np.array(list(map(len, sizes))))
    left, column, kind, leaf, cut = (each[order] for each in (left, column, kind, *arrays[4:]))
    is_leaf = left < 0
    if np.any(kind == _CATEGORICAL_SPLIT):
        raise InputError("it splits on raw category codes. Fit it through BARTModel or bart().")
    if np.any(((column < 0) & ~is_leaf) | ((kind == 0) != is_leaf)):
        raise ValueError("a node is neither a split nor a leaf")
    nodes = np.empty(len(order), _NODE)
    nodes["column"], nodes["value"] = np.where(is_leaf, -1, column), np.where(is_leaf, leaf, cut)
    return np.split(nodes, np.cumsum(counts)[:-1])
