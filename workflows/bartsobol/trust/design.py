"""What any training table can and cannot show, whoever fitted it."""

from collections.abc import Sequence

import numpy as np

from bartsobol.caveats.wording import MOST_LISTED, caveat
from bartsobol.trust.results import output_names
from bartsobol.trust.values import MOST_OF_A_KIND
from bartsobol_engine.checks.columns import ColumnValues, as_outputs
from bartsobol_engine.checks.dependence import (
    DependentInputs,
    Link,
    connected,
    dependent_blocks,
)
from bartsobol_engine.checks.derived import Derived, outputs_among_inputs
from bartsobol_engine.checks.layout import one_of_each, varied_one_at_a_time
from bartsobol_engine.checks.links import MONOTONE, ORDERED, SELECTED
from bartsobol_engine.errors import quoted
from bartsobol_engine.messages import Argument, Message, worded
from bartsobol_storage.inputs.blanks import conditional_pairs
from bartsobol_storage.inputs.header import SAMPLER, Caveat, Column, Header, Marginal

_AS_A_BLOCK = worded('them as one block with {together="auto"}.')
# An input follows from others, and not just partly, if they explain this share of it.
_NEARLY_ALL = 0.9


def as_sampled(columns: Sequence[Column], marginals: Sequence[Marginal]) -> list[ColumnValues]:
    """Return each input's values and marginal in the form that the engine's checks take."""
    return [
        ColumnValues(column.values, marginal.values, marginal.counts, bool(column.levels))
        for column, marginal in zip(columns, marginals, strict=True)
    ]


def design_caveats(
    header: Header, columns: Sequence[ColumnValues], y: np.ndarray | None, repeat_group: np.ndarray
) -> list[Caveat]:
    """Warn of inputs that came out of the runs, vary one at a time, or depend on one another.

    `y` is by row or by (row, output), if it is known. Rows that share their inputs share a number
    in `repeat_group`.
    """
    names = np.array(header.names, object)
    y = as_outputs(y, len(repeat_group))
    rows = one_of_each(repeat_group)
    one_at_a_time = varied_one_at_a_time(columns)
    derived = [
        suspect
        for suspect in outputs_among_inputs(columns, y, rows)
        if suspect.input not in one_at_a_time
    ]
    caveats = [_of_derived(header, suspect, columns, y) for suspect in derived[:MOST_OF_A_KIND]]
    if one_at_a_time:
        caveats.append(caveat("one_at_a_time", names[one_at_a_time]))

    # Some dependence has a warning already, and conditional inputs are always made a block.
    explained = set(names[one_at_a_time])
    for stored in header.caveats:
        if stored.code == "dummy_left_out":
            explained.update(stored.inputs)
    conditional_block = _conditional_blocks(header)
    correlated = {number for pair in header.correlations for number in (pair.first, pair.second)}
    for block in dependent_blocks(columns, y, rows, sorted(correlated)):
        is_one_block_anyway = np.ptp(conditional_block[block.members]) == 0
        if not (is_one_block_anyway or explained.issuperset(names[block.members])):
            caveats.append(_of_dependence(header, block, derived))
    return caveats


def _conditional_blocks(header: Header) -> np.ndarray:
    """Return a number for each input, which is shared by those that decide each other's blanks."""
    children, parents = np.reshape(conditional_pairs(header), (-1, 2)).T.astype(int)
    return connected(len(header.inputs), children, parents)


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


def _of_dependence(header: Header, block: DependentInputs, derived: Sequence[Derived]) -> Caveat:
    """Word the warning for dependent inputs, blaming first any that came out of the runs."""
    names = header.names
    derived = [suspect for suspect in derived if suspect.input in block.members]
    if derived:
        suspects = [names[suspect.input] for suspect in derived]
        evidence = f"{suspects[0]!r} goes with {_output(header, derived[0].output)}"
        remedy = worded(
            "If {names} came out of the runs, fit again without {them}{how}. "
            "Otherwise analyse {as_a_block}",
            names=quoted(suspects),
            them="them" if len(suspects) > 1 else "it",
            how=_ignoring(header, [suspects]),
            as_a_block=_AS_A_BLOCK,
        )
    else:
        evidence = _evidence(header, block)
        remedy = _remedy(header, block.evidence)
    members = [names[member] for member in block.members]
    return caveat("dependent_inputs", members, evidence=evidence, remedy=remedy)


def _evidence(header: Header, block: DependentInputs) -> str:
    """Return a clause on what shows that these inputs are dependent."""
    link = block.evidence
    target = header.inputs[link.target].name
    sources = [header.inputs[source].name for source in link.sources]
    if link.kind == MONOTONE:
        correlation = np.sqrt(link.share) * (-1 if link.is_falling else 1)
        return f"the ranks of {sources[0]!r} and {target!r} ({correlation:.2f}) are correlated"
    if link.kind == ORDERED:
        return f"{sources[0]!r} never exceeds {target!r}"
    if link.kind == SELECTED:
        verb = "offset" if link.is_falling else "reinforce"
        return (
            f"their effects on {_output(header, link.output)} {verb} one another, as when runs are "
            "kept or dropped by their outcome"
        )
    are_all_others = len(sources) > 1 and len(sources) == len(block.members) - 1
    origin = "the others" if are_all_others else quoted(sources)
    verb = "follows" if link.share > _NEARLY_ALL else "partly follows"
    return f"{target!r} {verb} from {origin}"


def _remedy(header: Header, link: Link) -> Message:
    if link.kind == SELECTED:
        return "Put back any runs that were dropped, or analyse " + _AS_A_BLOCK
    if link.kind == ORDERED:
        return "Analyse " + _AS_A_BLOCK
    suspects = [link.target]
    if link.kind == MONOTONE:
        # Of two that rise together, the runs cannot show which follows from which.
        suspects.append(link.sources[0])
    return worded(
        "Analyse {as_a_block} Or, if one is no input in its own right, fit again without it{how}.",
        as_a_block=_AS_A_BLOCK,
        how=_ignoring(header, [[header.inputs[suspect].name] for suspect in suspects]),
    )


def _output(header: Header, output: int) -> str:
    return f"the output {output_names(header)[output]!r}" if header.outputs else "the response"


def _ignoring(header: Header, choices: Sequence[list[str]]) -> Message:
    """Word the ways to leave inputs out, which another program's fit does not have."""
    words = Message()
    if header.sampler == SAMPLER:
        for names in choices:
            joint = " or " if words else ", with "
            words = Message(words, joint, Argument("ignore", names[:MOST_LISTED]))
    return words
