"""What is computed for one chunk of draws, wherever the outcome goes.

Every value has the axes (draw, output, ...), for a single response too. The engine's spectra have a
*row* for each draw and output, in that order.
"""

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

# The result's variables by name, each (draw, output, ...).
Values = dict[str, np.ndarray]


class SpectrumRequest(NamedTuple):
    """The part of a plan that every task needs."""

    law: JointLaw
    wanted: Wanted
    n_rows: int  # of the whole result
    loadings: Loadings | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.loadings.weight) if self.loadings else 1

    def unpacked(self, kept: Spectrum, draws: range | np.ndarray) -> Spectrum:
        """Return the spectrum by row, from the form in which `decompose` gave it to be kept."""
        if self.loadings is None or kept.part.ndim == 1:
            return kept
        spectrum, _ = by_output(kept, self.loadings.of_draws(draws).weight)
        return spectrum

    def is_sound(self, kept: Spectrum, n_draws: int) -> bool:
        """Check the positions in a spectrum that was read back, since kernels will trust them."""
        start = kept.start
        numbers = kept.set_number
        if kept.part.ndim == 1:
            n_rows = n_draws * self.n_outputs
        elif self.loadings and kept.part.shape[1:] == 2 * self.loadings.weight.shape[1:]:
            n_rows = n_draws
        else:
            return False
        return bool(
            len(start) == n_rows + 1
            and len(kept.rest) == n_rows
            and start[0] == 0
            and np.all(np.diff(start) >= 0)
            and start[-1] == len(numbers) == len(kept.part)
            and 0 <= numbers.min(initial=0) <= numbers.max(initial=0) < len(kept.members)
            and np.all(kept.members[:, 0] >= 0)
        )


class Overview(NamedTuple):
    """What the whole result needs to know of some draws."""

    highest_order: int
    constant_draws: int
    ranked_order: int  # the size up to which all sets are known, or 0 for every size

    @classmethod
    def of(cls, spectrum: Spectrum, asked: SpectrumRequest) -> "Overview":
        order = asked.wanted.order
        lacks_larger_sets = spectrum.deep_orders[:, order:].any()
        constant = count_constant(spectrum, asked.n_outputs)
        return cls(highest_order(spectrum), constant, order if lacks_larger_sets else 0)

    @classmethod
    def pooled(cls, overviews: Iterable["Overview"]) -> "Overview":
        highest, constant, ranked = zip(*overviews, strict=True)
        return cls(max(highest), sum(constant), max(ranked))

    def attributes(self) -> dict[str, int]:
        ranked = self.ranked_order or max(self.highest_order, 1)
        return {"constant_draws": self.constant_draws, "ranked_order": ranked}


class Decomposed(NamedTuple):
    """All that one pass over a chunk gives."""

    spectrum: Spectrum  # by row
    to_keep: Spectrum  # the same, or the smaller one of components that all outputs share
    values: Values  # every variable that needs no listed sets


def decompose(
    asked: SpectrumRequest, draws: DrawRange, summed: Mapping[int, Interactions]
) -> Decomposed:
    """Read and decompose draws. `summed` has the interactions of any that other tasks shared."""
    law = asked.law
    wanted = asked.wanted
    model = draws.model
    parts = model.decompose(draws.read(), draws.n_draws, law, wanted, asked.n_rows, summed)
    indices = input_indices(parts, law.n_factors)
    by_row = parts.facts._asdict() | indices._asdict()
    if opened_blocks(law):
        sums = np.concatenate([model.sum_members(batch, law) for batch in draws.read()])
        by_row |= member_indices(sums, parts.facts.variance, indices, law)._asdict()
    if wanted.groups:
        by_row |= group_indices(parts, wanted.groups, law.n_factors)._asdict()
    values = by_draw_and_output(by_row, draws.n_draws)
    return Decomposed(parts.spectrum, parts.cross or parts.spectrum, values)


def by_draw_and_output(by_row: Mapping[str, np.ndarray], n_draws: int) -> Values:
    """Part the first axis of each array into (draw, output)."""
    return {name: rows.reshape(n_draws, -1, *rows.shape[1:]) for name, rows in by_row.items()}
