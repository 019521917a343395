"""Several outputs, each a constant plus a mix of a few fitted components."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.axes import Axis
from bartsobol_engine.blocks.members import sum_members
from bartsobol_engine.blocks.sides import measure_soft
from bartsobol_engine.checks.dependence import connected
from bartsobol_engine.compiling.compiler import kernel
from bartsobol_engine.hard.spectrum.main_effects import NOISE
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.models import AnyDraws, ModelKind
from bartsobol_engine.soft.cross_spectrum import cross_spectrum
from bartsobol_engine.soft.trees import with_gates
from bartsobol_engine.terms.entries import Entries, append_entry, close_entries
from bartsobol_engine.terms.spectrum import (
    Decomposition,
    DrawFacts,
    Spectrum,
    gather_spectra,
    join_spectrum,
)


class Loadings(NamedTuple):
    """Output o is centre[o] + spread[o] * (weight[o] @ components), plus noise.

    Noise leaves the centre and the weights uncertain, so each draw has its own, round these.
    """

    centre: np.ndarray
    spread: np.ndarray
    weight: np.ndarray  # (output, component)
    weight_error: np.ndarray  # by output, in units of its spread

    def of_draws(self, numbers: range | np.ndarray) -> "Mix":
        n_outputs, n_components = self.weight.shape
        size = n_outputs * (n_components + 1)
        counters = np.asarray(numbers, np.int64)[:, None] * size + np.arange(size)
        errors = _normal_at(counters).reshape(len(numbers), n_outputs, -1)
        errors *= self.weight_error[:, None]
        weight = self.weight + errors[..., 1:] * (self.weight != 0)
        return Mix(self.centre + self.spread * errors[..., 0], self.spread, weight)


def _normal_at(counters: np.ndarray) -> np.ndarray:
    """Take SplitMix64's outputs to normals. Stores rely on it, and NumPy's streams may change."""
    from scipy.special import ndtri

    bits = (counters.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52))


class Mix(NamedTuple):
    """The loadings of some draws."""

    centre: np.ndarray  # (draw, output)
    spread: np.ndarray
    weight: np.ndarray  # (draw, output, component)

    def of(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Give the components' values (draw, ...) a last axis of outputs, with no centre."""
        weights = np.moveaxis(_with_inner_axes(self.weight, values[0].ndim - 1), -1, 0)
        parts = (each[..., None] * own for each, own in zip(values, weights, strict=True))
        return np.asarray(sum(parts) * self.spread)


def _with_inner_axes(by_draw: np.ndarray, count: int) -> np.ndarray:
    return np.expand_dims(by_draw, tuple(range(1, count + 1)))


class MixedDraws(NamedTuple):
    """The same draws of every component."""

    runs: Sequence[AnyDraws]
    mix: Mix

    @property
    def n_draws(self) -> int:
        return int(self.runs[0].n_draws)


def _with_offset(run: MixedDraws, values: np.ndarray) -> np.ndarray:
    offset = run.mix.centre + run.mix.of([np.full(run.n_draws, x.offset) for x in run.runs])
    return np.asarray(_with_inner_axes(offset, values.ndim - 2) + values)


def over_outputs(base: ModelKind) -> ModelKind:
    """Return the operations on `MixedDraws`. Values gain a last axis, and a spectrum more rows."""

    def predict(draws: MixedDraws, points: np.ndarray) -> np.ndarray:
        values = [base.predict(run, points) for run in draws.runs]
        return np.asarray(draws.mix.centre[:, None] + draws.mix.of(values))

    def conditional_mean(draws: MixedDraws, law: JointLaw, axes: Sequence[Axis]) -> np.ndarray:
        return draws.mix.of([base.conditional_mean(run, law, axes) for run in draws.runs])

    def thresholds(draws: MixedDraws, variable: int) -> np.ndarray | None:
        own: list[Any] = [base.thresholds(run, variable) for run in draws.runs]
        return None if own[0] is None else np.unique(np.concatenate(own))

    return base._replace(
        predict=predict,
        decompose=_decompose,
        sum_members=_sum_members,
        conditional_mean=conditional_mean,
        with_offset=_with_offset,
        thresholds=thresholds,
    )


def _clusters(draws: MixedDraws) -> list[tuple[np.ndarray, MixedDraws]]:
    """Part the outputs that share no component. Return each part's outputs, and their draws.

    Covariances cost the square of the components, and are needed only within a part.
    """
    is_used = draws.mix.weight[0] != 0
    outputs, components = np.nonzero(is_used)
    # An output that was not fitted has no component, and goes with the first.
    first_component = is_used.argmax(axis=1)
    cluster = connected(len(draws.runs), components, first_component[outputs])
    parts = []
    for number in np.unique(cluster):
        outputs = np.flatnonzero(cluster[first_component] == number)
        components = np.flatnonzero(cluster == number)
        centre, spread, weight = draws.mix
        weight = np.ascontiguousarray(weight[:, outputs][..., components])
        mix = Mix(centre[:, outputs], spread[outputs], weight)
        parts.append((outputs, MixedDraws([draws.runs[at] for at in components.tolist()], mix)))
    return parts


def _row_order(outputs: Sequence[np.ndarray], n_draws: int) -> np.ndarray:
    """Order the rows (draw, output) of several clusters, laid end to end, as those of the whole."""
    n_outputs = sum(map(len, outputs))
    rows = [(n_outputs * np.arange(n_draws)[:, None] + each).ravel() for each in outputs]
    return np.argsort(np.concatenate(rows))


def _sum_members(draws: MixedDraws, law: JointLaw) -> np.ndarray:
    outputs, clusters = zip(*_clusters(draws), strict=True)
    sums = [
        sum_members(measure_soft, runs, law, mix.weight * mix.spread[:, None])
        for runs, mix in clusters
    ]
    return np.concatenate(sums)[_row_order(outputs, draws.n_draws)]


def _decompose(mixed: Iterable[MixedDraws], _n_draws: int, law: JointLaw, *_: Any) -> Decomposition:
    """Row d * outputs + o of the outcome is output o of draw d."""
    (draws,) = mixed
    outputs, clusters = zip(*_clusters(draws), strict=True)
    parts = [_decompose_cluster(each, law) for each in clusters]
    if len(parts) == 1:
        return parts[0]
    order = _row_order(outputs, draws.n_draws)
    facts = zip(*(each.facts for each in parts), strict=True)
    return Decomposition(
        gather_spectra([each.spectrum for each in parts], order, law.n_factors),
        DrawFacts._make(np.concatenate(each)[order] for each in facts),
        {},
    )


def _decompose_cluster(draws: MixedDraws, law: JointLaw) -> Decomposition:
    runs, mix = draws
    cross, facts = cross_spectrum(list(map(with_gates, runs)), law)
    spectrum, variance = by_output(cross, mix.weight)
    mean = mix.centre + mix.of(list(facts.mean.T))
    is_used = (mix.weight[0] != 0).astype(np.int32)
    splits, rules = ((is_used @ each).reshape(-1, law.n_factors) for each in facts[2:])
    variance = variance.reshape(mean.shape) * mix.spread * mix.spread
    facts = DrawFacts(mean.ravel(), variance.ravel(), splits, rules)
    return Decomposition(spectrum, facts, {}, cross)


def by_output(cross: Spectrum, weight: np.ndarray) -> tuple[Spectrum, np.ndarray]:
    """Turn the components' covariances into a spectrum, and variances, by draw and output."""
    n_draws, n_outputs, _ = weight.shape
    n_rows, room = n_draws * n_outputs, len(cross.part) * n_outputs + 1
    entries = Entries(np.zeros(n_rows + 1, np.int64), np.empty(room, np.int32), np.empty(room))
    variance = np.empty(n_rows)
    _mix_parts(cross.start, cross.set_number, cross.part, weight, entries, variance)
    return join_spectrum(*entries.trimmed(), cross.members, {}), variance


@kernel
def _mix_parts(
    start: np.ndarray,
    set_number: np.ndarray,
    covariance: np.ndarray,
    weights: np.ndarray,
    entries: Entries,
    variance: np.ndarray,
) -> None:
    for row in range(len(variance)):
        draw, output = divmod(row, weights.shape[1])
        weight, end = weights[draw, output], entries.start[row]
        for entry in range(start[draw], start[draw + 1]):
            own = shared = 0.0
            for one in range(len(weight)):
                own += weight[one] * weight[one] * covariance[entry, one, one]
                for other in range(one):
                    shared += weight[one] * weight[other] * covariance[entry, one, other]
            part = own + 2 * shared
            end = append_entry(entries, end, set_number[entry], part * (part > NOISE * abs(own)))
        variance[row] = close_entries(entries, row, end)
