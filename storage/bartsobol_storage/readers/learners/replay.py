"""Carry values forward along strands, and cuts back, with the model's own arithmetic."""

from collections.abc import Mapping, Sequence

import numpy as np

from bartsobol_storage.readers.learners.stages import RunningStage, is_sparse, unchecked
from bartsobol_storage.readers.learners.transformers import Feed, Stage, Strand, kinds_of
from bartsobol_storage.readers.learners.user_table import UserTable

# What is finite in single precision, with room to spare.
_FINITE = np.array([-1e37, 1e37])


def holds_any(spans: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Say of each span (span, 2) whether it holds any of some sorted values."""
    return np.asarray(np.diff(np.searchsorted(values, spans, side="right"))[:, 0] > 0)


class Replay:
    """A model's steps, as they run on tables that have the types of the user's."""

    def __init__(self, table: UserTable) -> None:
        self._row = table.row()
        self._stages: dict[Stage, RunningStage] = {}

    def running(self, stage: Stage) -> RunningStage:
        if stage not in self._stages:
            self._stages[stage] = RunningStage(stage, self._row)
        return self._stages[stage]

    def gives_sparse(self, feed: Feed) -> bool:
        with unchecked():
            return is_sparse(feed(self._row.copy()))

    def until_stored(self, strand: Strand) -> Strand:
        """Cut a strand of a sparse table short where its zeros were last left out."""
        count = 0
        for at, hop in enumerate(strand.hops, 1):
            if not self.running(hop.stage).takes_sparse or "Binarizer" in kinds_of(hop.stage.step):
                count = at
        return strand._replace(hops=strand.hops[:count])

    def values(
        self, strands: Sequence[Strand], at_source: Mapping[int, np.ndarray]
    ) -> list[np.ndarray]:
        """Return what each strand holds when its source holds some values."""
        values = [at_source[each.source] for each in strands]
        values = [
            np.zeros(len(x)) if s.is_zero else x for s, x in zip(strands, values, strict=True)
        ]
        hops = [list(each.hops) for each in strands]
        while waiting := [at for at, own in enumerate(hops) if own]:
            # A stage is ready if it has the most hops after it, and takes its columns together.
            stage = hops[max(waiting, key=lambda at: len(hops[at]))][0].stage
            ready = [at for at in waiting if hops[at][0].stage is stage]
            out = self.running(stage).apply({hops[at][0].input: values[at] for at in ready})
            for at in ready:
                values[at] = out[: len(values[at]), hops[at].pop(0).output]
        return values

    def cuts_at_source(
        self, strands: Sequence[Strand], cuts: Sequence[np.ndarray], *, within_ends: bool = False
    ) -> tuple[list[np.ndarray], list[bool]]:
        """Carry each strand's cuts back to the user's units. Also say if the sides have swapped."""
        cuts = list(cuts)
        is_swapped = [False] * len(cuts)
        hops = [list(each.hops) for each in strands]
        while waiting := [at for at, own in enumerate(hops) if own and len(cuts[at])]:
            # A stage's columns go back together, one strand for each.
            stage = hops[max(waiting, key=lambda at: len(hops[at]))][-1].stage
            running = self.running(stage)
            by_column = {hops[at][-1].input: at for at in waiting if hops[at][-1].stage is stage}
            table = np.zeros((max(len(cuts[at]) for at in by_column.values()), running.width))
            for column, at in by_column.items():
                table[: len(cuts[at]), column] = cuts[at]
            before, is_falling = running.undo(table, within_ends=within_ends)
            for column, at in by_column.items():
                cuts[at] = before[: len(cuts[at]), column]
                is_swapped[at] ^= bool(is_falling[column])
                hops[at].pop()
        return cuts, is_swapped

    def spans_at_source(
        self, strands: Sequence[Strand], spans: Sequence[np.ndarray], *, within_ends: bool = False
    ) -> list[np.ndarray]:
        """Carry back spans (span, 2), each of the values above one end and at most the other."""
        flat = [each.ravel() for each in spans]
        ends, _ = self.cuts_at_source(strands, flat, within_ends=within_ends)
        return [np.sort(each.reshape(-1, 2)) for each in ends]

    def domains(self, strands: Sequence[Strand]) -> dict[int, tuple[float, float]]:
        """Return the span in which every step is defined, for each source that has limits."""
        limited = [x for x in strands if any(self.running(hop.stage).is_limited for hop in x.hops)]
        spans = self.spans_at_source(limited, [_FINITE] * len(limited), within_ends=True)
        domains: dict[int, tuple[float, float]] = {}
        for strand, ((low, high),) in zip(limited, spans, strict=True):
            known_low, known_high = domains.get(strand.source, (low, high))
            domains[strand.source] = max(low, known_low), min(high, known_high)
        return domains
