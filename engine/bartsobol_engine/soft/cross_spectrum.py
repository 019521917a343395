"""The covariances between several functions' Sobol' terms, from which any mix of them follows.

Each draw's functions are laid side by side as one list of gates, so that a law is integrated once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.gates import ROOT, Gates, read_gates
from bartsobol_engine.soft.sides import end_of_input, integrate_sides, side_at
from bartsobol_engine.soft.spectrum import (
    Workspace,
    box_sides,
    count_splits,
    prepare_workspace,
    read_boxes,
)
from bartsobol_engine.soft.trees import SoftDraws, concatenate
from bartsobol_engine.terms.interactions import expand_boxes, forget_terms, term_covariance
from bartsobol_engine.terms.set_table import (
    SetTable,
    list_members,
    make_set_table,
    with_room,
)
from bartsobol_engine.terms.spectrum import DrawFacts, Spectrum, join_spectrum


class _Found(NamedTuple):
    """Entries as in a `Spectrum`, each with a covariance for every two functions."""

    start: np.ndarray
    set_number: np.ndarray
    part: np.ndarray  # (entry, function, function)
    mean: np.ndarray  # (draw, function)


def cross_spectrum(runs: Sequence[SoftDraws], law: JointLaw) -> tuple[Spectrum, DrawFacts]:
    """Take a run of equally many draws for each function. The facts are by (draw, function).

    The spectrum's `part` has a matrix for each entry. The facts have no variance.
    """
    n_draws, count = runs[0].n_draws, len(runs)
    whole = concatenate([run._replace(leaf=run.leaf * run.scale) for run in runs])
    apart = read_gates(whole, law)
    gates = side_by_side(apart, count)
    work, table = prepare_workspace(gates, law), make_set_table(law.n_factors)
    means = apart.constant.reshape(count, n_draws).T + [run.offset for run in runs]
    empty = np.zeros(n_draws + 1, np.int64), np.zeros(0, np.int32), np.zeros((0, count, count))
    found, done, room = _Found(*empty, np.ascontiguousarray(means)), 0, len(work.terms.term)
    while done < n_draws:
        table, found = with_room(table, room), _with_room(found, done, room)
        done = _decompose(gates, work, table, found, done)
    counts = np.zeros((2, count * n_draws, law.n_factors), np.int32)
    count_splits(whole, apart, law, DrawFacts(np.empty(0), np.empty(0), *counts))
    by_draw = counts.reshape(2, count, n_draws, -1).swapaxes(1, 2)
    used = slice(found.start[-1])
    entries = found.start, found.set_number[used], found.part[used]
    spectrum = join_spectrum(*entries, list_members(table), {})
    return spectrum, DrawFacts(found.mean, np.empty(0), by_draw[0], by_draw[1])


def side_by_side(gates: Gates, count: int) -> Gates:
    """Regroup gates that are in order of function by draw."""
    sizes = np.diff(gates.start).reshape(count, -1)
    owner, draw = (each.ravel().repeat(sizes.ravel()) for each in np.indices(sizes.shape))
    earlier = (np.cumsum(sizes, axis=0) - sizes)[owner, draw]
    gate, order = gates.gate.copy(), np.argsort(draw, kind="stable")
    gate["owner"] = owner
    for link in ("parent", "within"):
        gate[link] += np.where(gate[link] == ROOT, 0, 2 * earlier).astype(np.int32)
    start = np.append(0, np.cumsum(sizes.sum(axis=0)))
    return Gates(gate[order], start, np.zeros(sizes.shape[1]), gates.levels)


def _with_room(found: _Found, done: int, room: int) -> _Found:
    more = len(found.part) if found.start[done] + room > len(found.part) else 0
    more += room * (more > 0 or not len(found.part))
    part = np.concatenate([found.part, np.zeros((more, *found.part.shape[1:]))])
    return found._replace(set_number=np.pad(found.set_number, (0, more)), part=part)


@kernel
def _decompose(
    all_gates: Gates,
    workspace: Workspace,
    table: SetTable,
    found: _Found,
    first: int,
) -> int:
    """Go on from a draw for as long as there is room, and return the next one."""
    gates, work = by_reference(all_gates), by_reference(workspace)
    sides, room = work.integrals.sides, len(work.terms.term)
    for draw in range(first, len(gates.constant)):
        if table.size[0] + room > len(table.entry) or found.start[draw] + room > len(found.part):
            return draw
        span = slice(gates.start[draw], gates.start[draw + 1])
        gate = gates.gate[span]
        integrate_sides(gates, draw, work.integrals)
        n_boxes = read_boxes(gate, work)[1]
        _add_means(gate, work, found.mean[draw])
        end = _write_main_effects(gate, work.integrals.by_input[span], work, found, draw)
        for number in work.terms.sets[
            : expand_boxes(work.terms, table, work.boxes, sides, n_boxes)
        ]:
            found.set_number[end] = number
            _add_pairs(gate, work, table.entry[number].newest_term, found.part[end])
            forget_terms(table, number)
            end += 1
        found.start[draw + 1] = end
    return len(gates.constant)


@inline
def _add_means(gate: np.ndarray, work: Workspace, mean: np.ndarray) -> None:
    # The last box is never in use.
    sides, members = work.integrals.sides, work.boxes.members[len(work.boxes.members) - 1]
    for number in range(len(gate)):
        part = gate[number].jump
        for side in members[: box_sides(gate, number, sides, members)]:
            part *= sides.side[side].mass
        mean[gate[number].owner] += part


@inline
def _write_main_effects(
    gate: np.ndarray,
    by_input: np.ndarray,
    work: Workspace,
    found: _Found,
    draw: int,
) -> int:
    first, end, table = 0, found.start[draw], work.integrals.covariances.table
    while first < len(gate):
        own, part = by_input[first : end_of_input(gate, by_input, first)], found.part[end]
        for place in range(2 * len(own)):
            side = side_at(own, place)
            for at in range(2 * len(own) if work.height[side] else 0):
                other = side_at(own, at)
                product = work.height[side] * work.height[other] * table[side, at]
                part[gate[side >> 1].owner, gate[other >> 1].owner] += product
        found.set_number[end] = gate[own[0]].variable
        first, end = first + len(own), end + 1
    return end


@inline
def _add_pairs(gate: np.ndarray, work: Workspace, one: int, part: np.ndarray) -> None:
    """Add up the covariances of a set's terms, of which `one` is the last."""
    terms, sides = work.terms, work.integrals.sides
    while one >= 0:
        mine, other = gate[work.box_gate[terms.term[one].box]].owner, one
        while other >= 0:
            product = term_covariance(
                terms, work.boxes, sides, work.integrals.covariances, one, other
            )
            product *= terms.term[one].weight * terms.term[other].weight
            theirs = gate[work.box_gate[terms.term[other].box]].owner
            part[mine, theirs] += product
            part[theirs, mine] += product * (other != one)
            other = terms.term[other].previous
        one = terms.term[one].previous
