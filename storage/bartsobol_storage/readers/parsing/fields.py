"""Values from a document whose shape nothing guarantees."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bartsobol_engine.errors import InputError, UserFacingError, quoted
from bartsobol_engine.messages import Message, python_only
from bartsobol_storage.access.addresses import reason


@contextlib.contextmanager
def expecting(what: str) -> Iterator[None]:
    """Blame the document for a field that is missing or of the wrong type."""
    try:
        yield
    except UserFacingError:
        raise
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        detail = f"{reason(error)} is missing" if isinstance(error, KeyError) else reason(error)
        raise InputError(f"it is damaged, or not laid out like {what} ({detail}).") from None


def refuse_unknown(fields: Iterable[str], known: str, library: str) -> None:
    """A saved model cannot be checked against its library, so every field must be understood."""
    if unknown := sorted(set(fields) - {*known.split(), ""}):
        raise InputError(
            Message(
                f"it has the field {quoted(unknown, 3)}, which is unknown and could change its "
                "predictions. ",
                python_only(
                    f"Load it with {library} in Python and pass the model, which can be checked."
                ),
            )
        )


def joined_field(trees: Sequence[Mapping[str, Any]], name: str, slots: np.ndarray) -> np.ndarray:
    """Lay one array of every tree end to end. Each must have an entry for every slot."""
    if [len(tree[name]) for tree in trees] != slots.tolist():
        raise ValueError(f"{name} has the wrong length")
    return np.fromiter(itertools.chain.from_iterable(tree[name] for tree in trees), np.float64)


def as_indices(values: np.ndarray) -> np.ndarray:
    if not np.all((np.abs(values) < 2**31) & (values == np.floor(values))):
        raise ValueError("an index is not a whole number")
    return values.astype(np.int64)
