"""The first-order, total and Shapley effects of a block's members, beside all other factors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.blocks.game import FIRST, SHAPLEY, SUMS_PER_MEMBER, TOTAL
from bartsobol_engine.blocks.profiles import join_designs
from bartsobol_engine.blocks.shares import add_shares, prepare_shares
from bartsobol_engine.blocks.sides import Measured
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.terms.indices import InputIndices


class MemberIndices(NamedTuple):
    """Arrays (draw, player). A block whose members play gives way to them, in its place."""

    member_first_order: np.ndarray
    member_total_order: np.ndarray
    member_shapley: np.ndarray


def opened_blocks(law: JointLaw) -> dict[int, int]:
    """Return the number of members of each block in which they are told apart, by its factor."""
    blocks = sorted(law.blocks.items())
    return {factor: len(block.members) for factor, block in blocks if block.inside}


def sum_members(
    measure: Callable[..., Measured], functions: Sequence[Any], law: JointLaw, weight: np.ndarray
) -> np.ndarray:
    """Return the sums for `member_indices`, with a row for each draw and output.

    `functions` has the same draws of each function, and `measure` prepares their kind of trees.
    The outputs mix them by `weight` (draw, output, function).
    """
    n_draws, _, n_functions = weight.shape
    opened = opened_blocks(law)
    law = _with_fewer_rows(law)
    trees = measure(functions, law, list(opened))
    n_sums = law.n_factors + SUMS_PER_MEMBER * sum(opened.values())
    sums = np.zeros((n_draws, n_functions, n_functions, n_sums))

    n_parts = max(law.blocks[factor].inside.n_parts for factor in opened)
    for part in range(n_parts):
        designs = {factor: law.blocks[factor].inside.designs(part, n_parts) for factor in opened}
        fine = join_designs(law, {factor: pair[0] for factor, pair in designs.items()})
        coarse = join_designs(law, {factor: pair[1] for factor, pair in designs.items()})
        work = prepare_shares(trees, n_functions, law.n_factors, opened, [fine, coarse])
        add_shares(work, fine, coarse, sums)

    mixed = np.zeros((*weight.shape[:2], n_sums))
    for one, other in np.ndindex(n_functions, n_functions):
        mixed += (weight[..., one] * weight[..., other])[..., None] * sums[:, None, one, other]
    return mixed.reshape(-1, n_sums) / n_parts


def _with_fewer_rows(law: JointLaw) -> JointLaw:
    """Give each opened block only the rows that the means of its sides need."""
    blocks = [block.inside.fewer(block) if block.inside else block for block in law.blocks.values()]
    fewer = JointLaw(law.by_input, blocks)
    # Another thread may be adding to the cache, so it is copied in one step.
    fewer.tables = dict(law.tables)
    for factor in opened_blocks(law):
        fewer.tables.pop(factor, None)
    return fewer


def member_indices(
    sums: np.ndarray, variance: np.ndarray, whole: InputIndices, law: JointLaw
) -> MemberIndices:
    """Turn the outcome of `sum_members` into indices.

    `variance` is that of each draw, and `whole` has the indices of the factors, each as one player.
    """
    with np.errstate(all="ignore"):
        shares = sums / np.where(variance > 0, variance, np.nan)[:, None]
    shapley = (whole.shapley + shares[:, : law.n_factors]).clip(0, 1)
    by_factor = np.stack([whole.first_order, whole.total_order, shapley])
    by_member = shares[:, law.n_factors :].reshape(len(sums), -1, SUMS_PER_MEMBER).clip(0)

    columns = []
    next_factor = 0
    next_member = 0
    for factor, n_members in opened_blocks(law).items():
        members = by_member[:, next_member : next_member + n_members]
        columns.append(by_factor[..., next_factor:factor])
        columns.append(_within_block(members, by_factor[:, :, factor, None]))
        next_factor = factor + 1
        next_member += n_members
    columns.append(by_factor[..., next_factor:])
    return MemberIndices(*np.concatenate(columns, axis=2))


def _within_block(members: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Fit indices (draw, member, index) to their block's (index, draw, 1), and put index first."""
    # Under a copula the members' sum misses the block's by the error of integration.
    shapley = members[..., SHAPLEY]
    added = shapley.sum(axis=1, keepdims=True)
    equal_parts = np.full(shapley.shape, 1 / shapley.shape[1])
    parts = np.divide(shapley, added, equal_parts, where=added > 0)
    first_order = np.minimum(members[..., FIRST], block[FIRST])
    total_order = np.minimum(members[..., TOTAL], block[TOTAL])
    return np.stack([first_order, total_order, parts * block[SHAPLEY]])
