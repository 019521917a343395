"""What is computed for one chunk of draws, wherever the outcome goes."""

from typing import NamedTuple

import numpy as np

from bartsobol.analysis.plan import Plan
from bartsobol_engine.indices import group_indices, input_indices
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.spectrum import Spectrum, compute_spectrum
from bartsobol_storage.stores.posterior import DrawRange


class Question(NamedTuple):
    """The part of a plan that every task needs."""

    law: JointLaw
    groups: list[list[int]]
    draws_in_all: int

    @classmethod
    def of(cls, plan: Plan) -> "Question":
        return cls(plan.request.laws.joint, list(plan.request.groups.values()), plan.store.n_draws)


def decompose(question: Question, draws: DrawRange) -> tuple[Spectrum, dict[str, np.ndarray]]:
    """Return the spectrum, and every variable that does not depend on which sets are listed."""
    spectrum, facts = compute_spectrum(list(draws.read()), question.law)
    values = facts._asdict() | input_indices(spectrum, question.law.n_inputs)._asdict()
    if question.groups:
        values |= group_indices(spectrum, question.groups, question.law.n_inputs)._asdict()
    return spectrum, values
