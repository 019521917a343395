"""What blocks of dependent inputs settle, and what they leave open."""

from collections.abc import Sequence

import numpy as np

from bartsobol.caveats.wording import caveat
from bartsobol.laws.blocks import LARGE_TREES, MANY_MEMBERS, Block
from bartsobol.laws.together import OF_DEPENDENCE
from bartsobol_engine.blocks.copula import TOLERANCE
from bartsobol_engine.blocks.designs import MOST_MEMBERS
from bartsobol_storage.inputs.header import Caveat

_NEARLY_ALL = 0.8
_WHY_WHOLE = {
    MANY_MEMBERS: f"their cost doubles with each member, and the limit is {MOST_MEMBERS}. If "
    "some of them are independent of the rest, part the block",
    LARGE_TREES: "their cost grows with the square of the splits, and these trees have too many. "
    "Fit fewer trees, or shallower ones",
}


def is_answered(warning: Caveat, blocks: Sequence[Block]) -> bool:
    """Say whether a warning is of a dependence that one block's law can hold."""
    if warning.code not in OF_DEPENDENCE:
        return False
    return any(_dependent_members(block).issuperset(warning.inputs) for block in blocks)


def _dependent_members(block: Block) -> set[str]:
    """Name a block's members, but for any that a copula correlates with no other."""
    names = block.record["members"]
    if "correlation" not in block.record:
        return set(names)
    rows = zip(names, block.record["correlation"], strict=True)
    return {name for name, correlations in rows if np.count_nonzero(correlations) > 1}


def block_caveats(blocks: Sequence[Block], n_inputs: int, error: float) -> list[Caveat]:
    """Warn of a large `error` of indices under a copula, and of members that are not told apart."""
    caveats = []
    if error > TOLERANCE:
        caveats.append(caveat("rough_copula", error=error, tolerance=TOLERANCE))
    for block in blocks:
        members = block.record["members"]
        if block.why_whole in _WHY_WHOLE:
            why = _WHY_WHOLE[block.why_whole]
            caveats.append(caveat("no_members", members, block=block.label, why=why))
        if block.why_whole and len(members) > max(_NEARLY_ALL * n_inputs, 1):
            caveats.append(
                caveat("one_block", members, block=block.label, count=len(members), total=n_inputs)
            )
    return caveats
