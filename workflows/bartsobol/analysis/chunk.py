"""What is computed for one chunk of draws, wherever the outcome goes."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bartsobol.analysis.plan import Plan
from bartsobol_engine.indices import count_constant, group_indices, highest_order, input_indices
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.spectrum import Interactions, Spectrum, Wanted
from bartsobol_storage.stores.posterior import DrawRange


class SpectrumRequest(NamedTuple):
    """The part of a plan that every task needs."""

    law: JointLaw
    wanted: Wanted
    draws_in_all: int

    @classmethod
    def of(cls, plan: Plan) -> "SpectrumRequest":
        request = plan.request
        wanted = Wanted(max(request.order, 2), request.sets, list(request.groups.values()))
        return cls(request.laws.joint, wanted, plan.store.n_draws)


class Overview(NamedTuple):
    """What the whole result needs to know of some draws."""

    highest_order: int
    constant_draws: int
    ranked_order: int  # the size up to which all sets are known, or 0 for every size

    @classmethod
    def of(cls, spectrum: Spectrum, asked: SpectrumRequest) -> "Overview":
        is_short = spectrum.deep_orders[:, asked.wanted.order :].any()
        return cls(
            highest_order(spectrum), count_constant(spectrum), asked.wanted.order * int(is_short)
        )

    @classmethod
    def pooled(cls, overviews: Iterable["Overview"]) -> "Overview":
        highest, constant, ranked = zip(*overviews, strict=True)
        return cls(max(highest), sum(constant), max(ranked))

    def attributes(self) -> dict[str, int]:
        ranked = self.ranked_order or max(self.highest_order, 1)
        return {"constant_draws": self.constant_draws, "ranked_order": ranked}


def decompose(
    asked: SpectrumRequest, draws: DrawRange, summed: Mapping[int, Interactions]
) -> tuple[Spectrum, dict[str, np.ndarray]]:
    """Return the spectrum, and every variable that does not depend on which sets are listed."""
    law, wanted, draws_in_all = asked
    found = draws.model.decompose(list(draws.read()), law, wanted, draws_in_all, summed)
    values = found.facts._asdict() | input_indices(found, law.n_inputs)._asdict()
    if wanted.groups:
        values |= group_indices(found, wanted.groups, law.n_inputs)._asdict()
    return found.spectrum, values
