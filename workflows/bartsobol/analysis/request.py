"""Check the arguments of `analyze` against the inputs of a posterior."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bartsobol.arguments import as_list, whole_number
from bartsobol.laws.resolve import (
    GivenLaws,
    InputLaws,
    KeptRuns,
    entry_numbers,
    named_by,
    resolve_laws,
)
from bartsobol_engine.errors import InputError, byte_size
from bartsobol_engine.messages import Either, Message, worded
from bartsobol_engine.terms.sets import count_up_to
from bartsobol_storage.inputs.header import Header

MAX_LISTED_SETS = 1_000_000
_MOST_COUNTED_ENTRIES = 62


class Options(NamedTuple):
    """The arguments of `analyze` that shape the result, as the user gave them."""

    given: GivenLaws
    order: Any
    sets: Any
    top: Any
    groups: Any
    chunk_draws: Any
    max_draws: Any = None


class Request(NamedTuple):
    """The same, checked. An *entry* of the result is an input or a block, and has a number."""

    header: Header  # with the names that the result will have
    laws: InputLaws
    order: int
    sets: list[list[int]]
    top: int
    groups: dict[str, list[int]]

    @property
    def n_entries(self) -> int:
        return self.laws.joint.n_factors

    @property
    def names(self) -> list[str]:
        """Those of the entries."""
        return list(self.laws.records)

    @property
    def members(self) -> list[tuple[str, str]]:
        """Each label along `member` with that of its entry, or none if no block has members."""
        blocks = [block for block in self.laws.blocks if block.has_members]
        if not blocks:
            return []
        members = {block.label: block.record["members"] for block in blocks}
        return [(name, entry) for entry in self.names for name in members.get(entry, [entry])]

    @property
    def n_sets(self) -> int:
        """The most sets that the result can list."""
        asked = count_up_to(self.order, self.n_entries) + len(self.sets) + self.top
        return min(asked, 2 ** min(self.n_entries, _MOST_COUNTED_ENTRIES) - 1)

    @property
    def values_per_draw(self) -> int:
        """About how many numbers the result has for a draw."""
        per_output = self.n_sets + 4 * self.n_entries + 2 * len(self.groups) + 3 * len(self.members)
        return per_output * self.header.n_outputs


def check_request(options: Options, header: Header, training: KeptRuns) -> Request:
    """Resolve the laws, and turn the names of inputs into numbers of entries."""
    header = named_by(options.given, header)
    order = 1 if options.order is None else whole_number(options.order, "order", 1)
    for name in ("chunk_draws", "max_draws"):
        if getattr(options, name) is not None:
            whole_number(getattr(options, name), name, 1)
    laws = resolve_laws(options.given, header, training)
    numbers_of = functools.partial(
        entry_numbers, position=header.positions, known=header.names, laws=laws
    )
    request = Request(
        header=header,
        laws=laws,
        order=min(order, laws.joint.n_factors),
        sets=sorted(sorted(numbers_of(names, "sets")) for names in as_list(options.sets or ())),
        top=whole_number(options.top, "top", 0),
        groups=_check_groups(options.groups or options.given.groups or {}, numbers_of),
    )
    _require_listable(request, order)
    return request


def evenly_spaced(n_draws: int, most: Any, argument: str) -> np.ndarray:
    """Choose at most `most` draws, or all if that is None. An error calls it `argument`."""
    count = n_draws if most is None else min(whole_number(most, argument, 1), n_draws)
    return np.arange(count) * n_draws // count


def _check_groups(groups: Any, numbers_of: Callable[[Any, str], list[int]]) -> dict[str, list[int]]:
    if not isinstance(groups, Mapping):
        example = Either('{"flow": ["x1", "x2"]}', "flow=x1,x2")
        raise InputError(Message("groups must map a name to a list of inputs: ", example, "."))
    return {str(label): sorted(numbers_of(names, "groups")) for label, names in groups.items()}


def _require_listable(request: Request, order: int) -> None:
    n_sets = request.n_sets
    if n_sets <= MAX_LISTED_SETS + request.n_entries:
        return
    is_counted = n_sets < 2**_MOST_COUNTED_ENTRIES - 1
    raise InputError(
        worded(
            "{order=order} and {top=top} on {n_entries:,} inputs would list {many} sets, {size} a "
            "draw; the limit is {limit:,}. Use {top=} for the largest interactions of any order, "
            "and {sets=} for particular ones.",
            order=order,
            top=request.top,
            n_entries=request.n_entries,
            many=f"{n_sets:,}" if is_counted else "over 10^18",
            size=byte_size(8 * n_sets),
            limit=MAX_LISTED_SETS,
        )
    )
