"""Decide how finely to integrate over a copula, and which blocks' members are within reach."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol.analysis.chunk import SpectrumRequest, Values, decompose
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
_SEEDS = 6
_DEVIATIONS = 3
_TRIED_DRAWS = 12
_TRIED_SPLITS = 50_000
# A draw holds a bit for each split and point, and a number for each split, row and subset.
_MOST_BITS = 1 << 31
_MOST_NUMBERS = 1 << 28


class Precision(NamedTuple):
    """The rung of `Copula.rows` that is used, and a bound on the error of any index there."""

    rung: int
    error: float


class _Rung(NamedTuple):
    """A few draws, to be analysed with every copula on one rung."""

    by_input: Sequence[Law]
    number: int
    draws: DrawRange


class _Trial(NamedTuple):
    blocks: Sequence[Block]
    seed: int = 0


def within_reach(laws: InputLaws, store: PosteriorStore) -> InputLaws:
    """Return the laws, with the members given up in any block where they would cost too much."""
    n_splits = _splits_per_draw(store)
    is_given_up = [block.has_members and _is_too_large(block, n_splits) for block in laws.blocks]
    if not any(is_given_up):
        return laws
    blocks = [
        block._replace(why_whole=LARGE_TREES) if given_up else block
        for block, given_up in zip(laws.blocks, is_given_up, strict=True)
    ]
    return laws._replace(joint=joint_law(laws.joint.by_input, blocks), blocks=blocks)


def _is_too_large(block: Block, n_splits: int) -> bool:
    if isinstance(block.law, Copula):
        # The cost is the square of the splits.
        return n_splits > _MOST_SPLITS
    n_subsets = 1 << len(block.law.members)
    return n_splits * len(block.law.weights) * n_subsets > _MOST_NUMBERS


def _splits_per_draw(store: PosteriorStore) -> int:
    return max(store.n_nodes // store.n_draws // 2, 1)


def find_precision(
    laws: InputLaws, store: PosteriorStore, target: Ledger | None
) -> Precision | None:
    """Choose the rung for the copulas among the laws, if any. A `target` store remembers it."""
    copulas = [block.law for block in laws.blocks if isinstance(block.law, Copula)]
    if not copulas:
        return None
    n_splits = _splits_per_draw(store)
    count = min(_TRIED_DRAWS, store.n_draws, max(_TRIED_SPLITS // n_splits, 1))
    draws = store.draws_at((2 * np.arange(count) + 1) * store.n_draws // (2 * count))

    # The first rungs are grids, which suit only smooth functions.
    first = max(copula.first_rung for copula in copulas) if draws.model.is_smooth else FIRST_SAMPLE
    last = max(copula.last_rung for copula in copulas)
    while last > FIRST_SAMPLE and count_points(last) * n_splits > _MOST_BITS:
        last -= 1
    facts = facts_once(target, "copula", lambda: _climb(laws, draws, first, last)._asdict())
    return Precision(**facts)


def _climb(laws: InputLaws, draws: DrawRange, first: int, last: int) -> Precision:
    """Try ever finer rungs until the error is within the tolerance, and return the best."""
    errors: dict[int, float] = {}
    number = first
    while True:
        errors[number] = _error(laws, _Rung(laws.joint.by_input, number, draws))
        if not errors[number] > TOLERANCE or number >= last:
            break
        number = min(_next_rung(number, errors[number] / TOLERANCE), last)
    best = min(errors, key=errors.__getitem__)
    return Precision(best, float(f"{errors[best]:.2g}"))


def _next_rung(rung: int, excess: float) -> int:
    """Return the first rung that might do, for an error of `excess` times the tolerance."""
    # At best, each rung halves the error, or for a grid quarters it.
    if rung < FIRST_SAMPLE:
        return min(rung + math.ceil(math.log(excess, 4)), max(FIRST_SAMPLE - 1, rung + 1))
    return rung + math.ceil(math.log2(excess))


def _error(laws: InputLaws, rung: _Rung) -> float:
    """Bound the error of any index on a rung: by the scatter of seeds, then by what they share."""
    by_seed = _try(_indices, rung, [_Trial(laws.blocks, seed) for seed in range(_SEEDS)])
    by_seed = np.nan_to_num(by_seed)
    error = float(_DEVIATIONS * by_seed.std(axis=0, ddof=1).max())
    if rung.number < FIRST_SAMPLE and error <= TOLERANCE:
        error = max(error, _bias_of_grid(laws, rung, by_seed[0]))
    if error <= TOLERANCE:
        error = max(error, _marginal_error(laws, rung))
    return error


def _bias_of_grid(laws: InputLaws, rung: _Rung, indices: np.ndarray) -> float:
    """Bound the bias that all shifts of a grid share at a sharp step, given one shift's indices."""
    finer = [
        block._replace(law=block.law._replace(step=0.5)) if isinstance(block.law, Copula) else block
        for block in laws.blocks
    ]
    (on_finer_grid,) = np.nan_to_num(_try(_indices, rung, [_Trial(finer)]))
    # Half the step has at most half of the bias.
    return float(2 * np.abs(on_finer_grid - indices).max())


def _marginal_error(laws: InputLaws, rung: _Rung) -> float:
    """Return the relative error of the variance with no correlation, where the truth is known.

    This shows a rare tail that all seeds miss alike.
    """
    of_rows = []
    uncorrelated = []
    for block in laws.blocks:
        if isinstance(block.law, Copula):
            copula = block.law._replace(correlation=np.eye(len(block.law.members)))
            uncorrelated.append(Block(block.label, copula, {}, UNASKED))
        else:
            of_rows.append(block._replace(why_whole=UNASKED))
    exact, on_rung = _try(_variances, rung, [_Trial(of_rows), _Trial(of_rows + uncorrelated)])
    varies = exact > 0
    return float(np.abs(on_rung[varies] / exact[varies] - 1).max(initial=0))


def _try(
    measure: Callable[[_Rung, _Trial], np.ndarray], rung: _Rung, trials: list[_Trial]
) -> np.ndarray:
    return np.array(run_tasks(measure, rung, trials, "Trying the copula"))


def _values(rung: _Rung, trial: _Trial) -> Values:
    law = joint_law(rung.by_input, trial.blocks, rung.number, trial.seed)
    return decompose(SpectrumRequest(law, Wanted(), rung.draws.n_draws), rung.draws, {}).values


def _indices(rung: _Rung, trial: _Trial) -> np.ndarray:
    values = _values(rung, trial)
    shares = [values[name] for name in values if name.endswith(("order", "shapley"))]
    return np.concatenate(shares, axis=-1)


def _variances(rung: _Rung, trial: _Trial) -> np.ndarray:
    return _values(rung, trial)["variance"]
