"""What any training table can and cannot show, whoever fitted it."""

from collections.abc import Sequence

import numpy as np

from bartsobol.caveats.wording import caveat, listed
from bartsobol.trust.results import output_names
from bartsobol.trust.values import MOST_OF_A_KIND
from bartsobol_engine.checks.columns import ColumnValues, as_outputs
from bartsobol_engine.checks.dependence import (
    MONOTONE,
    ORDERED,
    SELECTED,
    DependentInputs,
    connected,
    dependent_blocks,
)
from bartsobol_engine.checks.derived import Derived, outputs_among_inputs
from bartsobol_engine.checks.layout import one_of_each, varied_one_at_a_time
from bartsobol_engine.errors import quoted
from bartsobol_storage.inputs.blanks import conditional_pairs
from bartsobol_storage.inputs.header import SAMPLER, Caveat, Column, Header, Marginal

_AS_A_BLOCK = 'them as one block with together="auto".'


def as_sampled(columns: Sequence[Column], marginals: Sequence[Marginal]) -> list[ColumnValues]:
    pairs = zip(columns, marginals, strict=True)
    return [ColumnValues(column.values, *own, bool(column.levels)) for column, own in pairs]


def design_caveats(
    header: Header, columns: Sequence[ColumnValues], y: np.ndarray | None, repeat_group: np.ndarray
) -> list[Caveat]:
    """Judge how the runs vary the inputs. `y` is by row or by (row, output), if it is known."""
    names = np.array(header.names, object)
    y = as_outputs(y, len(repeat_group))
    rows = one_of_each(repeat_group)
    starred = varied_one_at_a_time(columns)
    derived = [each for each in outputs_among_inputs(columns, y, rows) if each.input not in starred]
    found = [_of_derived(header, each, columns, y) for each in derived[:MOST_OF_A_KIND]]
    if starred:
        found.append(caveat("one_at_a_time", names[starred]))
    suspects = sorted({at for each in header.correlations for at in each[:2]})
    dummies = {name for c in header.caveats if c.code == "dummy_left_out" for name in c.inputs}
    told = {*names[starred], *dummies}
    always = connected(len(names), *np.reshape(conditional_pairs(header), (-1, 2)).T.astype(int))
    return found + [
        _of_block(header, block, derived)
        for block in dependent_blocks(columns, y, rows, suspects)
        if not told.issuperset(names[block.members]) and np.ptp(always[block.members])
    ]


def _output(header: Header, output: int) -> str:
    return f"the output {output_names(header)[output]!r}" if header.outputs else "the response"


def _of_derived(
    header: Header, derived: Derived, columns: Sequence[ColumnValues], y: np.ndarray
) -> Caveat:
    name = header.names[derived.input]
    is_copy = columns[derived.input].equals(y[:, derived.output])
    return caveat(
        "copy_of_response",
        [name],
        relation="is a copy of" if is_copy else "goes hand in hand with",
        output=_output(header, derived.output),
        how=_ignoring(header, [[name]]),
    )


def _ignoring(header: Header, choices: Sequence[Sequence[str]]) -> str:
    """Word the ways to leave inputs out, which another program's fit does not have."""
    if header.sampler != SAMPLER:
        return ""
    return f", with {' or '.join(f'ignore={listed(each)}' for each in choices)}"


def _of_block(header: Header, block: DependentInputs, derived: Sequence[Derived]) -> Caveat:
    names = np.array(header.names, object)
    if among := [each for each in derived if each.input in block.members]:
        outputs = [names[each.input] for each in among]
        evidence = f"{outputs[0]!r} goes with {_output(header, among[0].output)}"
        remedy = (
            f"If {quoted(outputs)} came out of the runs, fit again without "
            f"{'them' if len(outputs) > 1 else 'it'}{_ignoring(header, [outputs])}. "
            f"Otherwise analyse {_AS_A_BLOCK}"
        )
    else:
        evidence = _evidence(header, block)
        remedy = _remedy(header, block)
    return caveat("dependent_inputs", names[block.members], evidence=evidence, remedy=remedy)


def _evidence(header: Header, block: DependentInputs) -> str:
    link = block.evidence
    target = header.names[link.target]
    sources = [header.names[at] for at in link.sources]
    if link.kind == MONOTONE:
        r = np.sqrt(link.share) * (-1 if link.is_falling else 1)
        return f"the ranks of {sources[0]!r} and {target!r} ({r:.2f}) are correlated"
    if link.kind == ORDERED:
        return f"{sources[0]!r} never exceeds {target!r}"
    if link.kind == SELECTED:
        how = "offset" if link.is_falling else "reinforce"
        return (
            f"their effects on {_output(header, link.output)} {how} one another, as when runs are "
            "kept or dropped by their outcome"
        )
    origin = "the others" if len(sources) == len(block.members) - 1 > 1 else quoted(sources)
    return f"{target!r} {'follows' if link.share > 0.9 else 'partly follows'} from {origin}"


def _remedy(header: Header, block: DependentInputs) -> str:
    link = block.evidence
    if link.kind == SELECTED:
        return f"Put back any runs that were dropped, or analyse {_AS_A_BLOCK}"
    if link.kind == ORDERED:
        return f"Analyse {_AS_A_BLOCK}"
    # Of two that rise together, the runs cannot show which follows from which.
    suspects = [link.target, *link.sources[: link.kind == MONOTONE]]
    how = _ignoring(header, [[header.names[at]] for at in suspects])
    return (
        f"Analyse {_AS_A_BLOCK} Or, if one is no input in its own right, fit again without it{how}."
    )
