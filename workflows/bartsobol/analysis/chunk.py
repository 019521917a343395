"""What is computed for one chunk of draws, wherever the outcome goes."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bartsobol_engine.blocks.members import member_indices, opened_blocks
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.mixing import Loadings, by_output
from bartsobol_engine.terms.indices import (
    count_constant,
    group_indices,
    highest_order,
    input_indices,
)
from bartsobol_engine.terms.spectrum import Interactions, Spectrum, Wanted
from bartsobol_storage.stores.draws import DrawRange


class SpectrumRequest(NamedTuple):
    """The part of a plan that every task needs."""

    law: JointLaw
    wanted: Wanted
    draws_in_all: int  # with several outputs, times their number
    loadings: Loadings | None = None

    @property
    def mixing(self) -> tuple[int, ...]:
        """The numbers of outputs and of components, or nothing for one response."""
        return self.loadings.weight.shape if self.loadings else ()

    def unpacked(self, kept: Spectrum, draws: range | np.ndarray) -> Spectrum:
        """Return the spectrum of every draw and output, from the form that was kept."""
        if self.loadings is None or kept.part.ndim == 1:
            return kept
        return by_output(kept, self.loadings.of_draws(draws).weight)[0]

    def shaped(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Part the rows of several outputs into (draw, output)."""
        if not self.mixing:
            return dict(values)
        return {name: x.reshape(-1, self.mixing[0], *x.shape[1:]) for name, x in values.items()}


class Overview(NamedTuple):
    """What the whole result needs to know of some draws."""

    highest_order: int
    constant_draws: int
    ranked_order: int  # the size up to which all sets are known, or 0 for every size

    @classmethod
    def of(cls, spectrum: Spectrum, asked: SpectrumRequest) -> "Overview":
        is_short = spectrum.deep_orders[:, asked.wanted.order :].any()
        constant = count_constant(spectrum, asked.mixing[0] if asked.mixing else 1)
        return cls(highest_order(spectrum), constant, asked.wanted.order * int(is_short))

    @classmethod
    def pooled(cls, overviews: Iterable["Overview"]) -> "Overview":
        highest, constant, ranked = zip(*overviews, strict=True)
        return cls(max(highest), sum(constant), max(ranked))

    def attributes(self) -> dict[str, int]:
        ranked = self.ranked_order or max(self.highest_order, 1)
        return {"constant_draws": self.constant_draws, "ranked_order": ranked}


def decompose(
    asked: SpectrumRequest, draws: DrawRange, summed: Mapping[int, Interactions]
) -> tuple[Spectrum, Spectrum, dict[str, np.ndarray]]:
    """Return the spectrum, its form to keep, and every variable that needs no listed sets."""
    law, wanted, draws_in_all, _ = asked
    runs, model = draws.read(), draws.model
    found = model.decompose(runs, draws.n_draws, law, wanted, draws_in_all, summed)
    indices = input_indices(found, law.n_factors)
    values = found.facts._asdict() | indices._asdict()
    if opened_blocks(law):
        sums = np.concatenate([model.sum_members(run, law) for run in draws.read()])
        values |= member_indices(sums, found.facts.variance, indices, law)._asdict()
    if wanted.groups:
        values |= group_indices(found, wanted.groups, law.n_factors)._asdict()
    return found.spectrum, found.cross or found.spectrum, asked.shaped(values)
