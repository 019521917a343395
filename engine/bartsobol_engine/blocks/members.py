"""The first-order, total and Shapley effects of a block's members, beside all other factors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.blocks.game import FIRST, SHAPLEY, TOTAL
from bartsobol_engine.blocks.profiles import join_designs
from bartsobol_engine.blocks.shares import add_shares, prepare_workspace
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
    return {at: len(law.blocks[at].members) for at in sorted(law.blocks) if law.blocks[at].inside}


def sum_members(
    measure: Callable[..., Measured], runs: Sequence[Any], law: JointLaw, weight: np.ndarray
) -> np.ndarray:
    """Return the sums for `member_indices`, given weights (draw, output, function)."""
    opened, (n_draws, _, count) = opened_blocks(law), weight.shape
    fewer = [x.inside.fewer(x) if x.inside else x for x in law.blocks.values()]
    tables, law = law.tables, JointLaw(law.by_input, fewer)
    law.tables = {at: each for at, each in list(tables.items()) if at not in opened}
    trees = measure(runs, law, list(opened))
    sums = np.zeros((n_draws, count, count, law.n_factors + 3 * sum(opened.values())))
    inside = {factor: law.blocks[factor].inside for factor in opened}
    n_parts = max(each.n_parts for each in inside.values())
    for part in range(n_parts):
        own = zip(*(each.designs(part, n_parts) for each in inside.values()), strict=True)
        fine, coarse = (join_designs(law, dict(zip(opened, each, strict=True))) for each in own)
        add_shares(
            prepare_workspace(trees, count, law.n_factors, opened, fine, coarse), fine, coarse, sums
        )
    mixed = sum(
        (weight[..., one] * weight[..., other])[..., None] * sums[:, None, one, other]
        for one, other in np.ndindex(count, count)
    )
    return np.reshape(mixed, (-1, sums.shape[-1])) / n_parts


def member_indices(
    sums: np.ndarray, variance: np.ndarray, whole: InputIndices, law: JointLaw
) -> MemberIndices:
    """Complete the indices of the `whole` factors, of draws that have this variance."""
    with np.errstate(all="ignore"):
        shares = sums / np.where(variance > 0, variance, np.nan)[:, None]
    shapley = (whole.shapley + shares[:, : law.n_factors]).clip(0, 1)
    by_member = shares[:, law.n_factors :].reshape(len(sums), -1, 3).clip(0)
    columns, first, done = [], 0, 0
    by_factor = np.stack([whole.first_order, whole.total_order, shapley])
    for factor, count in opened_blocks(law).items():
        own, limit = by_member[:, done : done + count], by_factor[:, :, factor, None]
        # Under a copula the members' sum misses the block's by the error of integration.
        added = own[..., SHAPLEY].sum(axis=1, keepdims=True)
        parts = np.divide(
            own[..., SHAPLEY], added, np.full(own.shape[:2], 1 / count), where=added > 0
        )
        bounded = (
            np.minimum(own[..., FIRST], limit[FIRST]),
            np.minimum(own[..., TOTAL], limit[TOTAL]),
        )
        columns += [by_factor[..., first:factor], np.stack([*bounded, parts * limit[SHAPLEY]])]
        first, done = factor + 1, done + count
    return MemberIndices(*np.concatenate([*columns, by_factor[..., first:]], axis=2))
