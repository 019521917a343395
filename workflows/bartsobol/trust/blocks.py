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


def is_answered(found: Caveat, blocks: Sequence[Block]) -> bool:
    """Say whether a warning is of a dependence that one block's law can hold."""
    return found.code in OF_DEPENDENCE and any(
        set(found.inputs) <= x for x in map(_dependent, blocks)
    )


def _dependent(block: Block) -> set[str]:
    names, matrix = block.record["members"], block.record.get("correlation")
    return {name for at, name in enumerate(names) if not matrix or np.count_nonzero(matrix[at]) > 1}


def block_caveats(blocks: Sequence[Block], n_inputs: int, error: float) -> list[Caveat]:
    found = [caveat("rough_copula", error=error, tolerance=TOLERANCE)] * (error > TOLERANCE)
    for each in blocks:
        members = each.record["members"]
        if each.why_whole in _WHY_WHOLE:
            found.append(
                caveat("no_members", members, block=each.label, why=_WHY_WHOLE[each.why_whole])
            )
        if each.why_whole and len(members) > max(_NEARLY_ALL * n_inputs, 1):
            found.append(
                caveat("one_block", members, block=each.label, count=len(members), total=n_inputs)
            )
    return found
