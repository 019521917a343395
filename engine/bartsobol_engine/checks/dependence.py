"""Find inputs that the runs do not vary independently, whatever the shape of the dependence."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import ColumnValues, is_stratified
from bartsobol_engine.checks.correlations import rows_to_compare
from bartsobol_engine.checks.links import (
    FEWEST_ROWS,
    JOINT,
    MONOTONE,
    ORDERED,
    SELECTED,
    SHAPED,
    Link,
    aliased_links,
    joint_links,
    monotone_links,
    ordered_links,
    profile_of,
    shaped_links,
)
from bartsobol_engine.checks.selection import selected_inputs

# For each of the searches, over all the inputs.
_FALSE_ALARM = 2e-3
# Each input is compared with at least this many on either side, which keeps the cost linear.
_REACH = 600
_SELECTED_SHARE = 0.3
_SIMPLEST_FIRST = (ORDERED, MONOTONE, SHAPED, JOINT, SELECTED)


class DependentInputs(NamedTuple):
    """Inputs that depend on one another, and the plainest evidence of it."""

    members: list[int]
    evidence: Link


def dependent_blocks(
    columns: Sequence[ColumnValues], y: np.ndarray, rows: np.ndarray, suspects: Sequence[int] = ()
) -> list[DependentInputs]:
    """Search among `rows` for blocks of linked inputs, helped by any outputs in `y` (row, output).

    The inputs in `suspects` are compared with each other however far apart they are.
    """
    most_rows = max(1000, 2 * min(len(columns), 2 * _REACH))
    rows = rows[rows_to_compare(len(rows), most_rows)]
    links = [*_links_in_windows(columns, rows, suspects), *aliased_links(columns)]
    if y.size:
        selection = selected_inputs(columns, y, rows, _block_numbers(links, len(columns)))
        if selection is not None:
            *sources, target = selection.members
            do_offset = selection.ratio < 1
            links.append(
                Link(_SELECTED_SHARE, SELECTED, target, tuple(sources), do_offset, selection.output)
            )
    return _as_blocks(links, len(columns))


def _links_in_windows(
    columns: Sequence[ColumnValues], rows: np.ndarray, suspects: Sequence[int]
) -> Iterator[Link]:
    """Run each search on overlapping windows of inputs, and on the suspects."""
    is_designed = _mark_designed(columns)
    inputs = range(len(columns))
    starts = range(0, max(len(columns) - _REACH, 1), _REACH)
    windows: list[Sequence[int]] = [inputs[start : start + 2 * _REACH] for start in starts]
    alarm = _FALSE_ALARM / len(windows)
    if len(windows) > 1:
        windows.append(suspects)
    for window in windows:
        tried = [profile_of(input, columns[input], rows, is_designed[input]) for input in window]
        profiles = [profile for profile in tried if profile is not None]
        if len(profiles) > 1 and len(rows) >= FEWEST_ROWS:
            for search in (monotone_links, shaped_links, joint_links, ordered_links):
                yield from search(profiles, alarm)


def _mark_designed(columns: Sequence[ColumnValues]) -> list[bool]:
    """Mark the stratified and the discrete inputs, if most continuous ones are stratified."""
    is_discrete = np.array([column.is_discrete for column in columns], bool)
    is_even = np.zeros(len(columns), bool)
    for input in np.flatnonzero(~is_discrete).tolist():
        is_even[input] = is_stratified(columns[input].distinct)
    is_design = 2 * np.count_nonzero(is_even) > np.count_nonzero(~is_discrete)
    return list((is_design & (is_even | is_discrete)).tolist())


def _block_numbers(links: Sequence[Link], n_inputs: int) -> np.ndarray:
    """Give each input a number, which it shares with those that it is linked to."""
    targets = [link.target for link in links for _ in link.sources]
    sources = [source for link in links for source in link.sources]
    return connected(n_inputs, np.array(targets, int), np.array(sources, int))


def _as_blocks(links: Sequence[Link], n_inputs: int) -> list[DependentInputs]:
    """Join linked inputs. The largest share is the evidence; among equals, the simplest kind."""

    def plainest_first(link: Link) -> tuple[float, int, int]:
        return -round(link.share, 1), _SIMPLEST_FIRST.index(link.kind), -link.target

    block_of = _block_numbers(links, n_inputs)
    evidence: dict[int, Link] = {}
    for link in sorted(links, key=plainest_first):
        evidence.setdefault(block_of[link.target], link)
    return [
        DependentInputs(np.flatnonzero(block_of == block).tolist(), link)
        for block, link in evidence.items()
    ]


def connected(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Take a graph of `count` nodes, with edges from first[i] to second[i].

    Return the number of each node's connected part. Parts are in order of their first members.
    """
    if not len(first):
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph

    edges = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return np.asarray(csgraph.connected_components(edges, directed=False)[1], np.int64)
