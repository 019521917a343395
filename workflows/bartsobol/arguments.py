"""Checks of arguments that several functions take."""

import itertools
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from bartsobol_engine.errors import InputError, byte_size, suggestion
from bartsobol_storage.inputs.header import clean_name


def whole_number(value: Any, name: str, least: int) -> int:
    """Return the argument `name` as an int, or refuse it. A Boolean is no number here."""
    if not isinstance(value, numbers.Integral) or type(value) is bool or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, and not {value!r}.")
    return int(value)


def check_prob(prob: Any) -> None:
    """Refuse what cannot be the probability of an interval."""
    if not (isinstance(prob, numbers.Real) and 0 < float(prob) < 1):
        raise InputError(f"prob must lie between 0 and 1, such as 0.95, and not be {prob!r}.")


def as_list(values: Any) -> list[Any]:
    """Return one value, or several, as a list. A text is one."""
    is_several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_several else [values]


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """Return no name, one or several as a list, each spelt as a header would spell it."""
    return [] if names is None else list(map(clean_name, as_list(names)))


def input_numbers(
    names: Any, position: Mapping[str, int], argument: str, known: Sequence[str] = ()
) -> list[int]:
    """Return the numbers of inputs that are given as names, one name, or a label like "x1:x2".

    `position` has the number of each name. A name that it lacks may be a pattern, which stands for
    all of `known` that it matches. Errors blame the `argument`.
    """
    if isinstance(names, str):
        is_one_name = matching(clean_name(names), position, known)
        names = [names] if is_one_name else names.split(":")
    names = list(map(clean_name, names)) if isinstance(names, Iterable) else []
    if not names:
        raise InputError(f'Each entry of {argument} must list inputs, such as ("x1", "x2").')
    inputs = []
    for name in names:
        matched = matching(name, position, known)
        if not matched:
            is_pattern = bool(known) and ("*" in name or "?" in name)
            fault = "matches no input" if is_pattern else "is not an input"
            advice = suggestion(name, position)
            raise InputError(f"{argument} names {name!r}, which {fault}. {advice}")
        inputs += matched
    named_exactly = [position[name] for name in names if name in position]
    if len(set(named_exactly)) < len(named_exactly):
        raise _named_twice(names, argument)
    return list(dict.fromkeys(inputs))


def matching(name: str, position: Mapping[str, int], known: Sequence[str]) -> list[int]:
    """Return the input of exactly this name, or else those of `known` that it matches."""
    if name in position:
        return [position[name]]
    return [position[candidate] for candidate in known if fnmatchcase(candidate, name)]


class _Entry(NamedTuple):
    """A value for some names or patterns, of which `n_exact` are names."""

    names: Sequence[str]
    value: Any
    n_exact: int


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
    counted = [
        _Entry(names, value, sum(name in position for name in names)) for names, value in entries
    ]
    chosen: dict[tuple[int, ...], _Entry] = {}
    for entry in sorted(counted, key=lambda entry: -entry.n_exact):
        for key in _choices(entry.names, position, known, argument):
            rival = chosen.setdefault(key, entry)
            is_tied = rival.n_exact == entry.n_exact and rival.value is not entry.value
            if is_tied and not are_same(key, rival.value, entry.value):
                raise _given_twice([known[number] for number in key], rival, entry, argument)
    return {key: entry.value for key, entry in chosen.items()}


def _choices(
    names: Sequence[str], position: Mapping[str, int], known: Sequence[str], argument: str
) -> list[tuple[int, ...]]:
    """Return every choice of a different input for each name or pattern, sorted within itself."""
    candidates = [input_numbers([name], position, argument, known) for name in names]
    choices = [
        tuple(sorted(choice))
        for choice in itertools.product(*candidates)
        if len(set(choice)) == len(choice)
    ]
    if not choices:
        raise _named_twice(names, argument)
    return choices


def _named_twice(names: Sequence[str], argument: str) -> InputError:
    return InputError(f"An entry of {argument} names an input twice: {names}. Name it once.")


def _given_twice(inputs: Sequence[str], first: _Entry, second: _Entry, argument: str) -> InputError:
    has_pattern = second.n_exact < len(second.names)
    remedy = "Give it by its exact name" if has_pattern else "Give it once"
    return InputError(
        f"In {argument}, {':'.join(inputs)!r} is given twice, with different values: as "
        f"{':'.join(first.names)!r} and as {':'.join(second.names)!r}. {remedy}."
    )


def memory_size() -> float:
    """Return this machine's memory in bytes, or infinity if that is unknown."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return float("inf")


def require_room(size: int, remedy: str) -> None:
    """Refuse a result of so many bytes if memory cannot hold it. `remedy` may be a `Message`."""
    # Joining the chunks takes a second copy for a moment.
    if 2 * size > memory_size():
        fault = f"The result would take {byte_size(size)}, too much for this machine's memory. "
        raise InputError(fault + remedy)
