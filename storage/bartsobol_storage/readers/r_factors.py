"""Match the columns of an R BART fit with inputs.

A factor becomes the columns name1, name2 and so on, and its labels are not saved. The fit's own
predictions of its training rows tell which column is which level.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from bartsobol_engine.errors import InputError, quoted
from bartsobol_engine.hard.predict import predict
from bartsobol_engine.messages import worded
from bartsobol_engine.terms.trees import LEAF, Draws, concatenate
from bartsobol_storage.inputs.design import Design, Feature, dummy_feature, numeric_feature
from bartsobol_storage.inputs.dummies import warn_of_lookalikes
from bartsobol_storage.inputs.header import Column, Input
from bartsobol_storage.inputs.training import Training, ask_for_levels, unlike_levels, wrong_data
from bartsobol_storage.readers.hints import Hints

_WITNESSES = 20
_MAX_ROUNDS = 20
# Leaves are saved with ten digits.
_PRECISION = 1e-7


class Evidence:
    """A few draws, among them some that split on each column, and what R says they predict."""

    def __init__(
        self, runs: Sequence[Draws], training_fits: np.ndarray | None, n_rows: int | None
    ) -> None:
        self._runs, self._fits, self._n_rows = runs, training_fits, n_rows
        self._start = np.cumsum([0] + [run.n_draws for run in runs])
        # Trees and fits are each kept at every so many draws, so some draws have both.
        self._n_shared = math.gcd(
            self._start[-1], 0 if training_fits is None else len(training_fits)
        )

    @property
    def exists(self) -> bool:
        return self._fits is not None

    def is_split_on(self, column: int) -> bool:
        return any(column in run.rules.variable for run in self._runs)

    def witnesses(self, columns: Sequence[int] = ()) -> tuple[Draws, np.ndarray]:
        assert self._fits is not None
        step = self._start[-1] // self._n_shared
        shared = set(np.linspace(0, self._n_shared - 1, _WITNESSES).astype(int).tolist())
        for column in columns:
            shared.update(at // step for at in self._first_use(column))
        count = np.array(sorted(shared)) + 1
        chosen = count * step - 1
        runs = np.searchsorted(self._start, chosen, side="right") - 1
        within = chosen - self._start[runs]
        draws = [self._runs[run].between(at, at + 1) for run, at in zip(runs, within, strict=True)]
        return concatenate(draws), self._fits[count * (len(self._fits) // self._n_shared) - 1]

    def check(self, design: Design) -> None:
        """Refuse data on which the trees do not give R's predictions, in any order of rows."""
        if design.columns is not None:
            self.require_rows(len(design.columns[0].values))
        if self._fits is None or design.columns is None:
            return
        draws, expected = self.witnesses()
        error = np.sort(design.fitted(draws), axis=1) - np.sort(expected, axis=1)
        if not np.abs(error).max() <= tolerance(draws, expected):
            raise wrong_data("the trees do not give the fit's own predictions on it")

    def require_rows(self, count: int) -> None:
        if self._n_rows and self._n_rows != count:
            raise wrong_data(f"it has {count} rows, and the fit had {self._n_rows}")

    def _first_use(self, column: int) -> list[int]:
        for run, start in zip(self._runs, self._start, strict=False):
            uses = np.flatnonzero(np.append(run.rules.variable, LEAF)[run.node] == column)
            if len(uses):
                return [int(start + np.searchsorted(np.cumsum(run.node_count), uses[0], "right"))]
        return []


def tolerance(draws: Draws, expected: np.ndarray) -> float:
    return _PRECISION * max(np.abs(draws.leaf).max(), np.abs(expected).max())


def match_features(
    inputs: list[Input],
    flags: set[int],
    is_named: bool,
    dropped: list[int],
    hints: Hints,
    evidence: Evidence,
) -> list[Feature]:
    """Return the inputs behind the fit's columns, which `inputs` describes one by one.

    `flags` are the columns that may hold only 0 and 1.
    """
    training = hints.training
    if training is not None and not is_named:
        names = training.names_by_position(len(inputs), len(dropped))
        if len(names) > len(inputs):
            names = [name for at, name in enumerate(names) if at not in dropped]
        inputs = [each._replace(name=name) for each, name in zip(inputs, names, strict=True)]
    if training is None:
        inputs = _with_likely_dummies(inputs, flags)
    groups = _group_columns(inputs, flags, hints)
    factors = {name: columns for name, columns in groups.items() if isinstance(columns, dict)}
    orders = {
        name: _given_order(name, factors[name], hints) for name in factors if name in hints.levels
    }
    if len(orders) < len(factors):
        assert training is not None
        orders = _recover_orders(groups, orders, training, evidence)
    features = [
        dummy_feature(name, orders[name], list(columns.values()))
        if isinstance(columns, dict)
        else numeric_feature(inputs[columns]._replace(name=name), columns)
        for name, columns in groups.items()
    ]
    if training is None:
        warn_of_lookalikes([each.input.name for each in features if each.input.two_values])
        return features
    return _with_constants(features, dropped, training)


def _with_likely_dummies(inputs: list[Input], flags: set[int]) -> list[Input]:
    """Without data, take name1, name2 and so on for dummies if each may be 0 or 1 alone."""
    stems = [each.name.rstrip("0123456789") for each in inputs]
    others = {stem for at, stem in enumerate(stems) if at not in flags} | {"x", "X", "V"}
    both = (0.0, 1.0)
    return [
        each._replace(range=both, two_values=both)
        if stem not in others and stems.count(stem) > 1
        else each
        for each, stem in zip(inputs, stems, strict=True)
    ]


def _group_columns(
    inputs: list[Input], flags: set[int], hints: Hints
) -> dict[str, int | dict[int, int]]:
    """Give each input its column or, for a factor, the column of each of its level numbers."""
    known = hints.training.input_names if hints.training else list(hints.levels)
    spellings = {_as_read_by_r(name): name for name in known} | {name: name for name in known}
    groups: dict[str, int | dict[int, int]] = {}
    for column, each in enumerate(inputs):
        stems = [
            each.name[:end] for end in range(len(each.name.rstrip("0123456789")), len(each.name))
        ]
        stem = next((stem for stem in reversed(stems) if stem in spellings), None)
        if (each.two_values or column in flags) and stem and each.name not in spellings:
            dummies = groups.setdefault(spellings[stem], {})
            if isinstance(dummies, dict):
                dummies[int(each.name.removeprefix(stem))] = column
                continue
        if groups.setdefault(spellings.get(each.name, each.name), column) != column:
            raise InputError(f"two of its columns are named {each.name!r}. Rename one and refit.")
    if hints.training:
        hints.training.table.require(list(groups))
    for name in hints.levels:
        if not isinstance(groups.get(name), dict):
            raise InputError(
                worded("{levels=} names {name!r}, and the fit has no such factor.", name=name)
            )
    return groups


def _as_read_by_r(name: str) -> str:
    """read.csv and data.frame make every name a valid symbol."""
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def _given_order(name: str, dummies: dict[int, int], hints: Hints) -> list[str]:
    levels = hints.levels[name]
    if len(levels) == len(dummies):
        return list(levels)
    # R drops the column of a level that no row has.
    if len(levels) >= max(dummies) and min(dummies) > 0:
        return [levels[number - 1] for number in dummies]
    raise InputError(
        worded(
            "{levels=} gives {name!r} {given} levels, and the fit has {needed}.",
            name=name,
            given=len(levels),
            needed=len(dummies),
        )
    )


def _recover_orders(
    groups: dict[str, int | dict[int, int]],
    given: dict[str, list[str]],
    training: Training,
    evidence: Evidence,
) -> dict[str, list[str]]:
    """Search for the order of each factor's levels under which the trees give R's predictions."""
    factors = {name: list(each.values()) for name, each in groups.items() if isinstance(each, dict)}
    columns = {name: training.column(name, categorical=True) for name in factors}
    for name, column in columns.items():
        if len(column.levels) != len(factors[name]):
            by_rarity = [column.levels[at] for at in np.argsort(np.bincount(column.values))]
            raise wrong_data(
                f"the fit has {len(factors[name])} levels of {name!r}, and the data has "
                f"{quoted(by_rarity)}, rarest first"
            )
    unknown = [name for name in factors if name not in given]
    if not evidence.exists:
        raise ask_for_levels(columns[unknown[0]], "the fit kept no predictions that could tell")
    evidence.require_rows(len(training.table))
    x = np.zeros(
        (len(training.table), sum(map(len, factors.values())) + len(groups) - len(factors))
    )
    for name, each in groups.items():
        if isinstance(each, int):
            x[:, each] = training.table.numbers(name)
    search = _Search(x, evidence, [at for name in unknown for at in factors[name]])
    for name, column in columns.items():
        order = given.get(name, column.levels)
        if set(order) != set(column.levels):
            raise unlike_levels(column)
        search.place(column, factors[name], np.array([order.index(x) for x in column.levels]))
    for _ in range(_MAX_ROUNDS):
        before = x.copy()
        found = {name: search.best_order(columns[name], factors[name]) for name in unknown}
        if np.array_equal(before, x):
            break
    for name in unknown:
        if found[name] is None:
            raise ask_for_levels(columns[name], "the fit's predictions of these rows do not tell")
    return given | {name: order for name, order in found.items() if order}


class _Search:
    """Tries each dummy column for each level of one factor, with the other factors held."""

    def __init__(self, x: np.ndarray, evidence: Evidence, dummies: list[int]) -> None:
        self._x, self._evidence = x, evidence
        self._draws, self._expected = evidence.witnesses(dummies)

    def place(self, column: Column, dummies: list[int], dummy_of_level: np.ndarray) -> None:
        self._x[:, dummies] = np.eye(len(dummies))[dummy_of_level[column.values]]

    def best_order(self, column: Column, dummies: list[int]) -> list[str] | None:
        """Adopt the order that fits best. Return it if it fits exactly and no other does."""
        from scipy.optimize import linear_sum_assignment

        count = len(dummies)
        cost, is_exact = np.empty((count, count)), np.empty((count, count), bool)
        for dummy in range(count):
            self.place(column, dummies, np.full(count, dummy))
            error = np.nan_to_num(np.abs(predict(self._draws, self._x) - self._expected), nan=1e100)
            misses = error.max(axis=0) > tolerance(self._draws, self._expected)
            cost[:, dummy] = np.bincount(column.values, np.minimum(error, 1e100).sum(axis=0))
            is_exact[:, dummy] = np.bincount(column.values, misses) == 0
        levels, best = linear_sum_assignment(cost)
        self.place(column, dummies, best)
        # Columns that no tree splits on are interchangeable. Others must be told apart.
        could_swap = is_exact[:, best] & is_exact[:, best].T & ~np.eye(count, dtype=bool)
        doubtful = [dummies[dummy] for dummy in best[could_swap.any(axis=1)]]
        if not is_exact[levels, best].all() or any(map(self._evidence.is_split_on, doubtful)):
            return None
        return [column.levels[level] for level in np.argsort(best)]


def _with_constants(
    features: list[Feature], dropped: list[int], training: Training
) -> list[Feature]:
    """Put back the constant columns that R dropped, if the data shows which they were."""
    used = {each.input.name for each in features}
    spare = [name for name in training.input_names if name not in used]
    constants = [name for name in spare if training.is_constant(name)]
    if len(constants) != len(dropped):
        return features
    # Before a dropped column come the columns that were kept, and the dropped ones before it.
    places = [at - earlier - 0.5 for earlier, at in enumerate(dropped)]
    placed: list[tuple[float, Feature]] = [(min(each.columns), each) for each in features]
    placed += [(at, Feature(Input(name), {})) for at, name in zip(places, constants, strict=True)]
    return [feature for _, feature in sorted(placed, key=lambda pair: pair[0])]
