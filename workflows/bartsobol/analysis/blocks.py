"""Decide how finely to integrate over a copula, and which blocks' members are within reach."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol.analysis.chunk import SpectrumRequest, decompose
from bartsobol.execution import run_tasks
from bartsobol.laws.blocks import LARGE_TREES, UNASKED, Block, joint_law
from bartsobol.laws.resolve import InputLaws
from bartsobol_engine.blocks.copula import FIRST_SAMPLE, TOLERANCE, Copula, count_points
from bartsobol_engine.laws import Law
from bartsobol_engine.terms.spectrum import Wanted
from bartsobol_storage.stores.draws import DrawRange
from bartsobol_storage.stores.ledger import Ledger, facts_once
from bartsobol_storage.stores.posterior import PosteriorStore

_MOST_SPLITS = 10_000
_SEEDS, _DEVIATIONS = 6, 3
_TRIED_DRAWS, _TRIED_NODES = 12, 50_000
# A draw holds a bit for each split and point, and a number for each split, row and subset.
_MOST_BITS, _MOST_NUMBERS = 1 << 31, 1 << 28


class Precision(NamedTuple):
    """The rung of `Copula.rows` that is used, and a bound on the error of any index there."""

    rung: int
    error: float

    def attributes(self) -> dict[str, Any]:
        return {"copula_error": self.error}


def within_reach(laws: InputLaws, store: PosteriorStore) -> InputLaws:
    """Members cost the square of the splits, so those of a large forest are given up."""

    def is_too_large(block: Block) -> bool:
        if isinstance(block.law, Copula):
            return _splits(store) > _MOST_SPLITS
        return _splits(store) * len(block.law.weights) << len(block.law.members) > _MOST_NUMBERS

    if not any(each.has_members and is_too_large(each) for each in laws.blocks):
        return laws
    blocks = [
        x._replace(why_whole=LARGE_TREES) if x.has_members and is_too_large(x) else x
        for x in laws.blocks
    ]
    return laws._replace(joint=joint_law(laws.joint.by_input, blocks), blocks=blocks)


def find_precision(
    laws: InputLaws, store: PosteriorStore, target: Ledger | None
) -> Precision | None:
    """Try a few draws with several seeds, on ever finer rungs, until the seeds agree."""
    copulas = [each.law for each in laws.blocks if isinstance(each.law, Copula)]
    if not copulas:
        return None
    count = min(_TRIED_DRAWS, store.n_draws, max(_TRIED_NODES // _splits(store), 1))
    draws = store.draws_at((2 * np.arange(count) + 1) * store.n_draws // (2 * count))
    last = max(each.last_rung for each in copulas)
    while last > FIRST_SAMPLE and count_points(last) * _splits(store) > _MOST_BITS:
        last -= 1

    def climb() -> dict[str, Any]:
        rung = max(each.first_rung for each in copulas) if draws.model.is_smooth else FIRST_SAMPLE
        errors = {rung: _error(laws, rung, draws)}
        while errors[rung] > TOLERANCE and rung < last:
            rung = min(_next_rung(rung, errors[rung] / TOLERANCE), last)
            errors[rung] = _error(laws, rung, draws)
        best = min(errors, key=errors.__getitem__)
        return {"rung": best, "error": float(f"{errors[best]:.2g}")}

    return Precision(**facts_once(target, "copula", climb))


def _next_rung(rung: int, excess: float) -> int:
    """Skip rungs that could not do: at best, each halves the error, or for a grid quarters it."""
    if rung < FIRST_SAMPLE:
        return min(rung + math.ceil(math.log(excess, 4)), max(FIRST_SAMPLE - 1, rung + 1))
    return rung + math.ceil(math.log2(excess))


def _error(laws: InputLaws, rung: int, draws: DrawRange) -> float:
    trials = [(laws.blocks, seed) for seed in range(_SEEDS)]
    shared = laws.joint.by_input, rung, draws
    found = np.nan_to_num(run_tasks(_indices, shared, trials, "Trying the copula"))
    error = _DEVIATIONS * found.std(axis=0, ddof=1).max()
    if rung < FIRST_SAMPLE and error <= TOLERANCE:
        # At a sharp step, all shifts of a grid share a bias. Half the step has at most half of it.
        halved = [
            x._replace(law=x.law._replace(step=0.5)) if isinstance(x.law, Copula) else x
            for x in laws.blocks
        ]
        (finer,) = np.nan_to_num(run_tasks(_indices, shared, [(halved, 0)], "Trying the copula"))
        error = max(error, 2 * np.abs(finer - found[0]).max())
    return float(error if error > TOLERANCE else max(error, _marginal_error(laws, rung, draws)))


def _marginal_error(laws: InputLaws, rung: int, draws: DrawRange) -> float:
    """All seeds may miss a rare tail alike. With no correlation, the true variance is known."""
    copulas = {x.label: x.law for x in laws.blocks if isinstance(x.law, Copula)}
    others = [x._replace(why_whole=UNASKED) for x in laws.blocks if x.label not in copulas]
    apart = [
        Block(label, own._replace(correlation=np.eye(len(own.members))), {}, UNASKED)
        for label, own in copulas.items()
    ]
    shared = laws.joint.by_input, rung, draws
    exact, found = run_tasks(
        _variances, shared, [(others, 0), (others + apart, 0)], "Trying the copula"
    )
    is_known = exact > 0
    return float(np.abs(found[is_known] / exact[is_known] - 1).max(initial=0))


_Shared = tuple[Sequence[Law], int, DrawRange]
_Trial = tuple[Sequence[Block], int]


def _values(shared: _Shared, trial: _Trial) -> dict[str, np.ndarray]:
    (by_input, rung, draws), (blocks, seed) = shared, trial
    law = joint_law(by_input, blocks, rung, seed)
    return decompose(SpectrumRequest(law, Wanted(), draws.n_draws), draws, {})[2]


def _indices(shared: _Shared, trial: _Trial) -> np.ndarray:
    values = _values(shared, trial)
    return np.hstack([each for name, each in values.items() if name.endswith(("order", "shapley"))])


def _variances(shared: _Shared, trial: _Trial) -> np.ndarray:
    return _values(shared, trial)["variance"]


def _splits(store: PosteriorStore) -> int:
    return max(store.n_nodes // store.n_draws // 2, 1)
