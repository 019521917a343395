"""Share out the work of a very large draw, such as a whole forest, before its chunk is computed."""

from collections.abc import Sequence
from typing import NamedTuple

from bartsobol.analysis.chunk import SpectrumRequest
from bartsobol.execution import run_tasks
from bartsobol_engine.errors import duration, warn
from bartsobol_engine.messages import worded
from bartsobol_engine.terms.spectrum import Interactions, add_slices
from bartsobol_storage.stores.draws import DrawRange
from bartsobol_storage.stores.ledger import Ledger

# A smaller draw takes a fraction of a second by either route.
_LARGE_DRAW_NODES = 8000
_LONG_SECONDS = 300


class _Cost(NamedTuple):
    """What it takes to sum one deep draw's pairs of boxes."""

    row: int  # the draw's place in its chunk
    n_slices: int
    seconds: float


class _Slice(NamedTuple):
    chunk: int
    row: int
    number: int
    draw: DrawRange


def sum_large_draws(
    asked: SpectrumRequest, chunks: Sequence[DrawRange], target: Ledger | None = None
) -> list[dict[int, Interactions]]:
    """Return, for each chunk, the interactions of its large draws by their place in it.

    Each slice of such a draw is a task, whose outcome a `target` store remembers.
    """
    summed: list[dict[int, Interactions]] = [{} for _ in chunks]
    large = [at for at, draws in enumerate(chunks) if draws.nodes_per_draw > _LARGE_DRAW_NODES]
    if not large:
        return summed
    costs = run_tasks(_find_costs, asked, [chunks[at] for at in large], "Sizing the work")
    _tell_cost(sum(cost.seconds for of_chunk in costs for cost in of_chunk))
    slices = [
        _Slice(chunk, cost.row, number, chunks[chunk].one_draw(cost.row))
        for chunk, of_chunk in zip(large, costs, strict=True)
        for cost in of_chunk
        if cost.n_slices > 1
        for number in range(cost.n_slices)
    ]
    sums = run_tasks(_sum_slice, (asked, target), slices, "Summing pairs of leaves")
    for piece, interactions in zip(slices, sums, strict=True):
        by_row = summed[piece.chunk]
        if piece.number == 0:
            by_row[piece.row] = interactions
        else:
            by_row[piece.row] = add_slices([by_row[piece.row], interactions])
    return summed


def _tell_cost(seconds: float) -> None:
    if seconds > _LONG_SECONDS:
        warn(
            worded(
                "These trees will take about {time} of one core, shared among the workers. The "
                "cost grows with the square of the number of leaves: half the trees, or leaves "
                "twice as large, take a quarter of the time, and an {order=} above 2 costs much "
                "more. With {out=}, a stopped run carries on.",
                time=duration(seconds),
            )
        )


def _find_costs(asked: SpectrumRequest, draws: DrawRange) -> list[_Cost]:
    """List the cost of each deep draw of a chunk."""
    singly = (batch.between(at, at + 1) for batch in draws.read() for at in range(batch.n_draws))
    costs = []
    for row, draw in enumerate(singly):
        for deep in draws.model.find_deep_draws(draw, asked.law, asked.n_rows).values():
            costs.append(_Cost(row, deep.n_slices(asked.wanted), deep.seconds(asked.wanted)))
    return costs


def _sum_slice(shared: tuple[SpectrumRequest, Ledger | None], piece: _Slice) -> Interactions:
    asked, target = shared
    # The name must change whenever the slices do.
    name = f"sorted-pairs-{piece.chunk}-{piece.row}-{piece.number}"
    if target and (saved := target.recall(name)):
        return Interactions(*saved)
    (draw,) = piece.draw.read()
    (deep,) = piece.draw.model.find_deep_draws(draw, asked.law, asked.n_rows).values()
    interactions = deep.sum_slice(piece.number, asked.wanted)
    if target:
        target.remember(name, interactions)
    return interactions
