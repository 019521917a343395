"""The address of some stored draws: all that a task carries of a posterior."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import StoreError
from bartsobol_engine.mixing import Loadings, MixedDraws, over_outputs
from bartsobol_engine.models import MODELS, AnyDraws, ModelKind
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.arrays import Layout
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.schema import STREAMS


class DrawBlock(NamedTuple):
    """Where a run of draws is stored, and what is needed to read it."""

    part: int
    number: int
    chain: int
    offset: float | None  # None where the source does not say
    scale: float
    lengths: dict[str, int]
    objects: dict[str, str]

    @property
    def n_draws(self) -> int:
        return self.lengths["node_count"]


class Piece(NamedTuple):
    """Some draws of one block, by their numbers in it."""

    block: DrawBlock
    rows: range | np.ndarray


def pieces_of(
    blocks: Sequence[DrawBlock], start: np.ndarray, chosen: range | np.ndarray
) -> list[Piece]:
    """Find increasing draws among blocks that begin at `start`."""
    draws = np.asarray(chosen)
    numbers, first = np.unique(np.searchsorted(start, draws, side="right") - 1, return_index=True)
    in_blocks = (x - start[at] for at, x in zip(numbers, np.split(draws, first[1:]), strict=True))
    return [Piece(blocks[at], compact(rows)) for at, rows in zip(numbers, in_blocks, strict=True)]


def compact(numbers: range | np.ndarray) -> range | np.ndarray:
    """Make increasing numbers a range if they can be one, so that a task's size is fixed."""
    return (
        range(numbers[0], numbers[-1] + 1) if numbers[-1] - numbers[0] < len(numbers) else numbers
    )


class DrawRange(NamedTuple):
    """Draws of each component. A posterior of one response has one component, and no loadings."""

    location: Location
    model_name: str
    level_counts: np.ndarray
    components: Sequence[Sequence[Piece]]
    loadings: Loadings | None
    numbers: range | np.ndarray  # among all the draws of the store

    @property
    def model(self) -> ModelKind:
        """The operations on what `read` yields. Their values have a last axis of outputs."""
        kind = MODELS[self.model_name]
        return over_outputs(kind) if self.loadings else _as_one_output(kind)

    @property
    def n_draws(self) -> int:
        return len(self.numbers)

    @property
    def nodes_per_draw(self) -> float:
        """The average, in the block where it is highest. Components are never large."""
        blocks = [] if self.loadings else [piece.block for piece in self.components[0]]
        return max((block.lengths["node"] / block.n_draws for block in blocks), default=0)

    def one_draw(self, row: int) -> "DrawRange":
        numbers = self.numbers[row : row + 1]
        for block, rows in self.components[0]:
            if row < len(rows):
                piece = Piece(block, range(rows[row], rows[row] + 1))
                location = self.location.for_task(block.objects)
                return self._replace(location=location, components=[[piece]], numbers=numbers)
            row -= len(rows)
        raise IndexError(row)

    def read(self) -> Iterator[AnyDraws]:
        if self.loadings is None:
            return map(self._read_piece, self.components[0])
        join = MODELS[self.model_name].concatenate
        runs = [join(list(map(self._read_piece, pieces))) for pieces in self.components]
        return iter([MixedDraws(runs, self.loadings.of_draws(self.numbers))])

    def _read_piece(self, piece: Piece) -> AnyDraws:
        (block, rows), model = piece, MODELS[self.model_name]
        read = {s.name: read_stream(self.location, block, s) for s in STREAMS[self.model_name]}
        offset = np.nan if block.offset is None else float(block.offset)
        # Digests catch accidents, but anyone can compute them: the trees are checked as well.
        try:
            run = model.from_streams(read, offset, float(block.scale), self.level_counts)
        except ValueError as error:
            raise StoreError(f"{self.location.name} is damaged: {error}. Write it again.") from None
        if isinstance(rows, range):
            return run.between(rows.start, rows.stop)
        return model.concatenate([run.between(at, at + 1) for at in rows])


def _as_one_output(kind: ModelKind) -> ModelKind:
    def predict(*arguments: Any) -> np.ndarray:
        return kind.predict(*arguments)[..., None]

    def conditional_mean(*arguments: Any) -> np.ndarray:
        return kind.conditional_mean(*arguments)[..., None]

    return kind._replace(predict=predict, conditional_mean=conditional_mean)


def read_stream(location: Location, block: DrawBlock, layout: Layout) -> np.ndarray:
    length, piece = block.lengths[layout.name], layout.chunks[-1]
    if not 0 <= length <= piece * len(block.objects):
        raise StoreError(f"{location.name} is damaged: a block's size is wrong. Write it again.")
    pieces = np.empty((-(-length // piece), piece), layout.dtype)
    for number, into in enumerate(pieces):
        key = layout.key((block.part, block.number, number))
        layout.decode(ledger.fetch(location, key, block.objects.get(key, "")), into)
    return pieces.ravel()[:length]
