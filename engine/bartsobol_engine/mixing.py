"""Several outputs, each a constant plus a mix of a few fitted components.

Predictions and effects are linear, so they mix those of the components' kind of model. Indices need
the covariances between components, which only the kernels for soft trees give. Hard trees take that
route too, with their cuts as gates of no width, and so none of their draws is deep.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.axes import Axis
from bartsobol_engine.blocks.members import sum_members
from bartsobol_engine.blocks.sides import measure_soft
from bartsobol_engine.compiling.compiler import kernel
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.models import AnyDraws, ModelKind
from bartsobol_engine.soft.spectrum import cross_spectrum
from bartsobol_engine.soft.trees import with_gates, with_scaled_leaves
from bartsobol_engine.terms.entries import Entries, append_entry, close_entries
from bartsobol_engine.terms.precision import unless_noise
from bartsobol_engine.terms.spectrum import (
    Decomposition,
    DrawFacts,
    Spectrum,
    gather_spectra,
    make_spectrum,
)


class Loadings(NamedTuple):
    """Output o is centre[o] + spread[o] * (weight[o] @ components), plus noise.

    Noise leaves the centre and the weights uncertain, so each draw has its own, round these.
    """

    centre: np.ndarray  # by output
    spread: np.ndarray  # by output
    weight: np.ndarray  # (output, component)
    weight_error: np.ndarray  # by output, in units of its spread

    def of_draws(self, numbers: range | np.ndarray) -> "Mix":
        """Return the loadings of the draws with these numbers, which alone decide their errors."""
        n_outputs, n_components = self.weight.shape
        size = n_outputs * (n_components + 1)
        counters = np.asarray(numbers, np.int64)[:, None] * size + np.arange(size)
        errors = _normal_at(counters).reshape(len(numbers), n_outputs, -1)
        errors *= self.weight_error[:, None]
        weight = self.weight + errors[..., 1:] * (self.weight != 0)
        return Mix(self.centre + self.spread * errors[..., 0], self.spread, weight)


def _normal_at(counters: np.ndarray) -> np.ndarray:
    """Return a standard normal for each counter, from that output of SplitMix64."""
    # Stores rely on these numbers, and NumPy's streams may change.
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
        parts = (value[..., None] * weight for value, weight in zip(values, weights, strict=True))
        return np.asarray(sum(parts) * self.spread)


def _with_inner_axes(by_draw: np.ndarray, count: int) -> np.ndarray:
    """Put `count` axes of length 1 after the first."""
    return np.expand_dims(by_draw, tuple(range(1, count + 1)))


class MixedDraws(NamedTuple):
    """The same draws of every component."""

    components: Sequence[AnyDraws]
    mix: Mix

    @property
    def n_draws(self) -> int:
        return int(self.components[0].n_draws)


def _with_offset(draws: MixedDraws, values: np.ndarray) -> np.ndarray:
    offsets = [np.full(draws.n_draws, component.offset) for component in draws.components]
    offset = draws.mix.centre + draws.mix.of(offsets)
    return np.asarray(_with_inner_axes(offset, values.ndim - 2) + values)


def over_outputs(base: ModelKind) -> ModelKind:
    """Return the operations on `MixedDraws`. Values gain a last axis, and a spectrum more rows."""

    def predict(draws: MixedDraws, points: np.ndarray) -> np.ndarray:
        values = [base.predict(component, points) for component in draws.components]
        return np.asarray(draws.mix.centre[:, None] + draws.mix.of(values))

    def conditional_mean(draws: MixedDraws, law: JointLaw, axes: Sequence[Axis]) -> np.ndarray:
        means = [base.conditional_mean(component, law, axes) for component in draws.components]
        return draws.mix.of(means)

    def thresholds(draws: MixedDraws, variable: int) -> np.ndarray | None:
        cuts: list[Any] = [base.thresholds(component, variable) for component in draws.components]
        return None if cuts[0] is None else np.unique(np.concatenate(cuts))

    return base._replace(
        predict=predict,
        decompose=_decompose,
        sum_members=_sum_members,
        conditional_mean=conditional_mean,
        with_offset=_with_offset,
        thresholds=thresholds,
    )


class _Cluster(NamedTuple):
    """Outputs that share no component with the rest, and the draws of their components."""

    outputs: np.ndarray
    draws: MixedDraws


def _clusters(draws: MixedDraws) -> list[_Cluster]:
    """Part the outputs, since covariances cost the square of the number of components."""
    centre, spread, weight = draws.mix
    is_used = weight[0] != 0
    cluster_of_component = _link_components(is_used)
    # An output that was not fitted has no component, and goes with the first.
    cluster_of_output = cluster_of_component[is_used.argmax(axis=1)]
    clusters = []
    for number in np.unique(cluster_of_component):
        outputs = np.flatnonzero(cluster_of_output == number)
        used = np.flatnonzero(cluster_of_component == number)
        cluster_weight = np.ascontiguousarray(weight[:, outputs][..., used])
        mix = Mix(centre[:, outputs], spread[outputs], cluster_weight)
        components = [draws.components[component] for component in used.tolist()]
        clusters.append(_Cluster(outputs, MixedDraws(components, mix)))
    return clusters


def _link_components(is_used: np.ndarray) -> np.ndarray:
    """Number the clusters of components that outputs link, given a table (output, component)."""
    from scipy.sparse import csgraph

    return np.asarray(csgraph.connected_components(is_used.T @ is_used, directed=False)[1])


def _row_order(clusters: Sequence[_Cluster], n_draws: int) -> np.ndarray:
    """Order the rows (draw, output) of several clusters, laid end to end, as those of the whole."""
    n_outputs = sum(len(cluster.outputs) for cluster in clusters)
    first_rows = n_outputs * np.arange(n_draws)[:, None]
    rows = [(first_rows + cluster.outputs).ravel() for cluster in clusters]
    return np.argsort(np.concatenate(rows))


def _sum_members(draws: MixedDraws, law: JointLaw) -> np.ndarray:
    clusters = _clusters(draws)
    sums = []
    for cluster in clusters:
        components, mix = cluster.draws
        sums.append(sum_members(measure_soft, components, law, mix.weight * mix.spread[:, None]))
    return np.concatenate(sums)[_row_order(clusters, draws.n_draws)]


def _decompose(
    batches: Iterable[MixedDraws], _n_draws: int, law: JointLaw, *_: Any
) -> Decomposition:
    """Decompose a single batch. Row d * n_outputs + o of the outcome is output o of draw d."""
    (draws,) = batches
    clusters = _clusters(draws)
    by_cluster = [_decompose_cluster(cluster.draws, law) for cluster in clusters]
    if len(by_cluster) == 1:
        return by_cluster[0]
    order = _row_order(clusters, draws.n_draws)
    spectrum = gather_spectra([part.spectrum for part in by_cluster], order, law.n_factors)
    by_fact = zip(*(part.facts for part in by_cluster), strict=True)
    facts = DrawFacts._make(np.concatenate(pieces)[order] for pieces in by_fact)
    return Decomposition(spectrum, facts, {})


def _decompose_cluster(draws: MixedDraws, law: JointLaw) -> Decomposition:
    functions = [with_scaled_leaves(with_gates(component)) for component in draws.components]
    cross, by_component = cross_spectrum([functions], draws.n_draws, len(functions), law)

    mix = draws.mix
    spectrum, variance = by_output(cross, mix.weight)
    mean = mix.centre + mix.of(list(by_component.mean.T))
    is_used = (mix.weight[0] != 0).astype(np.int32)
    facts = DrawFacts(
        mean=mean.ravel(),
        variance=(variance.reshape(mean.shape) * mix.spread * mix.spread).ravel(),
        split_count=(is_used @ by_component.split_count).reshape(-1, law.n_factors),
        rule_count=(is_used @ by_component.rule_count).reshape(-1, law.n_factors),
    )
    return Decomposition(spectrum, facts, {}, cross)


def by_output(cross: Spectrum, weight: np.ndarray) -> tuple[Spectrum, np.ndarray]:
    """Turn the components' matrices C_P into a spectrum, and variances, by draw and output.

    `weight` is (draw, output, component). The outputs' spreads are not applied.
    """
    n_draws, n_outputs, _ = weight.shape
    n_rows = n_draws * n_outputs
    room = len(cross.part) * n_outputs + 1
    entries = Entries(np.zeros(n_rows + 1, np.int64), np.empty(room, np.int32), np.empty(room))
    variance = np.empty(n_rows)
    _mix_parts(cross.start, cross.set_number, cross.part, weight, entries, variance)
    return make_spectrum(entries, cross.members, {}), variance


@kernel
def _mix_parts(
    start: np.ndarray,
    set_number: np.ndarray,
    covariance: np.ndarray,
    weights: np.ndarray,
    entries: Entries,
    variance: np.ndarray,
) -> None:
    """Write each output's V_P, the quadratic form of its weights in C_P, and their sum."""
    for row in range(len(variance)):
        draw, output = divmod(row, weights.shape[1])
        weight = weights[draw, output]
        end = entries.start[row]
        for entry in range(start[draw], start[draw + 1]):
            gross = 0.0
            shared = 0.0
            for one in range(len(weight)):
                gross += weight[one] * weight[one] * covariance[entry, one, one]
                for other in range(one):
                    shared += weight[one] * weight[other] * covariance[entry, one, other]
            # In stored matrices, rounding may have left a variance just below zero.
            part = unless_noise(gross + 2 * shared, abs(gross))
            end = append_entry(entries, end, set_number[entry], part)
        variance[row] = close_entries(entries, row, end)
