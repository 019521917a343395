"""A sampler's matrix of columns, the inputs behind it, and their agreement with the data."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.hard.predict import predict
from bartsobol_engine.terms.recoding import Coding, recode
from bartsobol_engine.terms.trees import AMONG, Draws
from bartsobol_engine.terms.validation import check_draws
from bartsobol_storage.inputs.header import Batch, Column, Header, Input, Source
from bartsobol_storage.inputs.training import Training, describe, wrong_data

_CHECKED_DRAWS = 10
_CHECKED_ROWS = 2000


class Feature(NamedTuple):
    """An input, and the sampler's columns that stand for it: none if it was dropped."""

    input: Input
    columns: Mapping[
        int, np.ndarray | None
    ]  # each column's value at each level, if there are levels


def numeric_feature(known: Input, column: int) -> Feature:
    return Feature(known, {column: None})


def dummy_feature(name: str, levels: Sequence[str], columns: Sequence[int]) -> Feature:
    """Describe an input with one 0/1 column for each level, in order."""
    dummies = {column: (np.arange(len(levels)) == at) * 1.0 for at, column in enumerate(columns)}
    return Feature(Input(name, levels=tuple(levels)), dummies)


def coded_feature(name: str, levels: Sequence[str], column: int, first: int = 0) -> Feature:
    """Describe an input whose column counts its levels."""
    return Feature(Input(name, levels=tuple(levels)), {column: np.arange(len(levels)) + first})


class Design:
    """Turns a sampler's draws into draws on the inputs, refusing data that does not fit them."""

    def __init__(
        self,
        features: Sequence[Feature],
        training: Training | None,
        sampler: str,
        link: str,
        level_counts: np.ndarray | None = None,
    ) -> None:
        """`level_counts` is for learners, which may split columns by level, and cut anywhere."""
        self._level_counts = level_counts
        self.header = Header(tuple(each.input for each in features), sampler, link=link)
        if len(set(self.header.names)) < len(features) or not features:
            raise InputError("its inputs need names that are all different. Fit it again.")
        self.columns: list[Column] | None = None
        self._marginals = None
        if training is not None:
            training.refuse_as_input(self.header.names)
            pairs = [_match_data(each, training) for each in features]
            features, self.columns = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
            self.header, self._marginals = describe(
                self.columns, sampler, training.response_name, link
            )
        codings = {
            column: Coding(number, values)
            for number, each in enumerate(features)
            for column, values in each.columns.items()
        }
        self._codings = [codings[column] for column in sorted(codings)]
        self._ranges = np.array([each.range or (-np.inf, np.inf) for each in self.header.inputs])

    def source(self, batches: Callable[[], Iterator[Batch]]) -> Source:
        def folded() -> Iterator[Batch]:
            return (batch._replace(draws=self.fold(batch.draws)) for batch in batches())

        return Source(self.header, self._marginals, folded, self.columns)

    def fold(self, draws: Draws) -> Draws:
        numeric = np.zeros(len(self._codings), np.int64)
        check_draws(draws, numeric if self._level_counts is None else self._level_counts)
        draws = recode(draws, self._codings, self.header.level_words)
        if self.columns is not None:
            self._check_cuts(draws)
        return draws

    def sampler_rows(self) -> np.ndarray | None:
        """Return the training rows in the sampler's own columns, with NaN for a gap."""
        if self.columns is None:
            return None
        rows = np.column_stack([self.columns[each.input].values for each in self._codings]) * 1.0
        for column, coding in zip(rows.T, self._codings, strict=True):
            if coding.values is not None:
                is_known = ~np.isnan(column)
                column[is_known] = coding.values[column[is_known].astype(int)]
        return rows

    def fitted(self, draws: Draws, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Predict the training rows from a sampler's own draws."""
        points = np.column_stack([column.values[rows] for column in self.columns or []])
        return predict(self.fold(draws), points)

    def warn_of_misfit(self, batch: Batch, y: np.ndarray) -> None:
        """Catch a wrong column order or response where the sampler saved nothing exact."""
        rows = np.random.default_rng(0).permutation(len(y))[:_CHECKED_ROWS]
        recent = batch.draws.between(
            max(batch.draws.n_draws - _CHECKED_DRAWS, 0), batch.draws.n_draws
        )
        errors = self.fitted(recent, rows) - y[rows]
        size, chance = np.sqrt(np.mean(errors**2)), 4 / np.sqrt(len(rows))
        is_shifted = abs(errors.mean()) > chance * size + 0.1 * y.std()
        noise = np.inf if batch.sigma is None else batch.sigma[-_CHECKED_DRAWS:].mean()
        is_off = self.header.link == "identity" and (is_shifted or size > (1.2 + chance) * noise)
        # Even a fit of pure noise follows its own training response.
        fitted = (errors + y[rows]).mean(axis=0)
        is_unrelated = np.cov(fitted, y[rows])[0, 1] < min(chance / 2, 0.3) * fitted.std() * y.std()
        if is_off or is_unrelated:
            notice("misses_data")

    def _check_cuts(self, draws: Draws) -> None:
        """These samplers all cut within the range of the training values."""
        rules = draws.rules
        low, high = self._ranges[rules.variable].T
        slack = 1e-6 * np.maximum(np.abs(low), np.abs(high)) + 1e-9
        outside = (rules.side != AMONG) & ((rules.cut < low - slack) | (rules.cut > high + slack))
        if self._level_counts is not None:
            # A learner may have seen other rows: object only if most of an input's cuts miss.
            misses = np.bincount(
                rules.variable, np.where(outside & (np.abs(rules.cut) < 1e30), 1, -1)
            )
            outside &= misses[rules.variable] > 2
        if outside.any():
            at = np.argmax(outside)
            raise wrong_data(
                f"a tree cuts {self.header.names[rules.variable[at]]!r} at {rules.cut[at]:g}, and "
                f"that column runs from {low[at]:g} to {high[at]:g}"
            )


def with_ranges(source: Source, ranges: np.ndarray) -> Source:
    """Put the ranges that a sampler assumes in place of the data's."""
    pairs = zip(source.header.inputs, ranges.tolist(), strict=True)
    inputs = tuple(each._replace(range=tuple(ends)) for each, ends in pairs)
    return source._replace(header=dataclasses.replace(source.header, inputs=inputs))


def _match_data(feature: Feature, training: Training) -> tuple[Feature, Column]:
    """Read a feature's training column. Levels keep the fit's order; those never seen go."""
    name, known = feature.input.name, feature.input.levels
    if not known and feature.columns and name in training.categorical:
        column = training.column(name)
        _, example = np.unique(column.values, return_index=True)
        numbers = training.table.numbers(name, missing=True)[example[: len(column.levels)]]
        return feature._replace(columns=dict.fromkeys(feature.columns, numbers)), column
    if not known:
        column = training.column(name, None if not feature.columns else training.is_boolean(name))
        # To a sampler, a Boolean is the number 0 or 1.
        truth = np.array([level == "True" for level in column.levels], float)
        columns = dict.fromkeys(feature.columns, truth if column.levels else None)
        return feature._replace(columns=columns), column
    column = training.column(name, categorical=True, known_levels=known)
    unknown = sorted(set(column.levels) - set(known))
    if unknown:
        raise wrong_data(
            f"column {name!r} holds {quoted(unknown)}, and the fit has {quoted(known)}"
        )
    seen = [at for at, level in enumerate(known) if level in set(column.levels)]
    levels = tuple(known[at] for at in seen)
    codes = np.array([*map(levels.index, column.levels), *[np.nan] * training.allows_missing])
    codes = codes[np.nan_to_num(column.values, nan=-1).astype(np.int64)]
    kept = {at: None if values is None else values[seen] for at, values in feature.columns.items()}
    return feature._replace(columns=kept), Column(name, codes, levels)
