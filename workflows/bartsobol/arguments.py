"""Checks of arguments that several functions take."""

import itertools
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from bartsobol_engine.errors import InputError, byte_size, suggestion
from bartsobol_storage.inputs.header import clean_name


def whole_number(value: Any, name: str, least: int) -> int:
    if not isinstance(value, numbers.Integral) or type(value) is bool or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, and not {value!r}.")
    return int(value)


def check_prob(prob: Any) -> None:
    if not (isinstance(prob, numbers.Real) and 0 < float(prob) < 1):
        raise InputError(f"prob must lie between 0 and 1, such as 0.95, and not be {prob!r}.")


def as_list(values: Any) -> list[Any]:
    """Take one value or several. A text is one."""
    is_several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_several else [values]


def as_names(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else list(map(clean_name, as_list(names)))


def input_numbers(
    names: Any, position: Mapping[str, int], argument: str, known: Sequence[str] = ()
) -> list[int]:
    """Find inputs that are given as a list of names, as one name, or as a label like "x1:x2".

    A name that `position` lacks may be a pattern, which stands for all of `known` that it matches.
    """
    if isinstance(names, str):
        names = [names] if matching(clean_name(names), position, known) else names.split(":")
    if not isinstance(names, Iterable) or not (names := list(map(clean_name, names))):
        raise InputError(f'Each entry of {argument} must list inputs, such as ("x1", "x2").')
    found = []
    for name in names:
        if not (matched := matching(name, position, known)):
            is_pattern = bool(known) and not {*name}.isdisjoint("*?")
            fault = "matches no input" if is_pattern else "is not an input"
            advice = suggestion(name, position)
            raise InputError(f"{argument} names {name!r}, which {fault}. {advice}")
        found += matched
    exact = [position[name] for name in names if name in position]
    if len(set(exact)) < len(exact):
        raise InputError(f"An entry of {argument} names an input twice: {names}. Name it once.")
    return list(dict.fromkeys(found))


def matching(name: str, position: Mapping[str, int], known: Sequence[str]) -> list[int]:
    """Return the input of exactly this name, or else those of `known` that it matches."""
    if name in position:
        return [position[name]]
    return [position[each] for each in known if fnmatchcase(each, name)]


def by_pattern(
    entries: Iterable[tuple[Sequence[str], Any]],
    position: Mapping[str, int],
    known: Sequence[str],
    argument: str,
    are_same: Callable[[tuple[int, ...], Any, Any], bool],
) -> dict[tuple[int, ...], Any]:
    """Give values to inputs, or to pairs of them, by their names or by patterns.

    Each entry is some names and a value. It applies to every choice of a different input for each
    name, and that choice, in order, is its key in the result. The entry with more exact names
    wins. Between equals, `are_same` is asked whether the key's two values agree.
    """
    chosen: dict[tuple[int, ...], tuple[Sequence[str], Any, int]] = {}
    exact_first = sorted(entries, key=lambda entry: -sum(name in position for name in entry[0]))
    for names, value in exact_first:
        n_exact = sum(name in position for name in names)
        choices = itertools.product(*(input_numbers([x], position, argument, known) for x in names))
        keys = [tuple(sorted(each)) for each in choices if len(set(each)) == len(each)]
        if not keys:
            raise InputError(f"An entry of {argument} names an input twice: {names}. Name it once.")
        for key in keys:
            rival_names, rival, rival_exact = chosen.setdefault(key, (names, value, n_exact))
            if rival_exact == n_exact and rival is not value and not are_same(key, rival, value):
                remedy = "Give it once" if n_exact == len(names) else "Give it by its exact name"
                raise InputError(
                    f"In {argument}, {':'.join(known[at] for at in key)!r} is given twice, with "
                    f"different values: as {':'.join(rival_names)!r} and as {':'.join(names)!r}. "
                    f"{remedy}."
                )
    return {key: value for key, (_, value, _) in chosen.items()}


def memory_size() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return float("inf")


def require_room(size: int, remedy: str) -> None:
    # Joining the chunks takes a second copy for a moment.
    if 2 * size > memory_size():
        raise InputError(
            f"The result would take {byte_size(size)}, too much for this machine's memory. {remedy}"
        )
