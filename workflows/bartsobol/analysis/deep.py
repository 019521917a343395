"""Share out the work of a very large draw, such as a whole forest, before its chunk is computed."""

from collections.abc import Sequence
from typing import NamedTuple

from bartsobol.analysis.chunk import SpectrumRequest
from bartsobol.execution import run_tasks
from bartsobol_engine.errors import duration, warn
from bartsobol_engine.terms.spectrum import Interactions, add_slices
from bartsobol_storage.stores.draws import DrawRange
from bartsobol_storage.stores.ledger import Ledger

# A smaller draw takes a fraction of a second by either route.
_LARGE_DRAW_NODES = 8000
_LONG_SECONDS = 300


class _Slice(NamedTuple):
    chunk: int
    row: int
    number: int
    draw: DrawRange


def sum_large_draws(
    asked: SpectrumRequest, chunks: Sequence[DrawRange], target: Ledger | None = None
) -> list[dict[int, Interactions]]:
    """Return the summed slices of each chunk's large draws. A store remembers each slice."""
    summed: list[dict[int, Interactions]] = [{} for _ in chunks]
    large = [at for at, draws in enumerate(chunks) if draws.nodes_per_draw > _LARGE_DRAW_NODES]
    if not large:
        return summed
    costs = run_tasks(_find_costs, asked, [chunks[at] for at in large], "Sizing the work")
    slices = [
        _Slice(at, row, number, chunks[at].one_draw(row))
        for at, cost in zip(large, costs, strict=True)
        for row, (n_slices, _) in cost.items()
        for number in range(n_slices if n_slices > 1 else 0)
    ]
    _tell_cost(sum(seconds for cost in costs for _, seconds in cost.values()))
    parts = run_tasks(_sum_slice, (asked, target), slices, "Summing pairs of leaves")
    for piece, part in zip(slices, parts, strict=True):
        own = summed[piece.chunk]
        own[piece.row] = add_slices([own[piece.row], part]) if piece.number else part
    return summed


def _tell_cost(seconds: float) -> None:
    if seconds > _LONG_SECONDS:
        warn(
            f"These trees will take about {duration(seconds)} of one core, shared among the "
            "workers. The cost "
            "grows with the square of the number of leaves: half the trees, or leaves twice as "
            "large, take a quarter of the time, and an order= above 2 costs much more. "
            "With out=, a stopped run carries on."
        )


def _find_costs(asked: SpectrumRequest, draws: DrawRange) -> dict[int, tuple[int, float]]:
    """Return the number of slices, and the seconds, of each deep draw."""
    found: dict[int, tuple[int, float]] = {}
    first, wanted = 0, asked.wanted
    for run in draws.read():
        for row in range(run.n_draws):
            deep = draws.model.find_deep_draws(
                run.between(row, row + 1), asked.law, asked.draws_in_all
            )
            if deep:
                found[first + row] = deep[0].n_slices(wanted), deep[0].seconds(wanted)
        first += run.n_draws
    return found


def _sum_slice(shared: tuple[SpectrumRequest, Ledger | None], piece: _Slice) -> Interactions:
    asked, target = shared
    # Earlier releases had other slices, under the name "pairs".
    name = f"sorted-pairs-{piece.chunk}-{piece.row}-{piece.number}"
    if target and (saved := target.recall(name)):
        return Interactions(*saved)
    (run,) = piece.draw.read()
    deep = piece.draw.model.find_deep_draws(run, asked.law, asked.draws_in_all)[0]
    summed = deep.sum_slice(piece.number, asked.wanted)
    if target:
        target.remember(name, summed)
    return summed
