"""What a posterior knows besides its trees."""

import dataclasses
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.checks.correlations import Correlation
from bartsobol_engine.messages import Message
from bartsobol_engine.models import HARD, AnyDraws
from bartsobol_engine.terms.trees import level_words

# What a header calls our own samplers.
SAMPLER = "bartsobol"
# The level that a blank among levels stands for.
BLANK_LEVEL = "None"


class Input(NamedTuple):
    """One input of the model: numeric unless it has levels."""

    name: str
    range: tuple[float, float] | None = None
    two_values: tuple[float, float] | None = None
    levels: tuple[str, ...] = ()
    # Only the levels that some split names are known. One more code stands for all others.
    has_other_levels: bool = False
    # The 0/1 columns, one for each level, as which the user's own tables hold this input.
    dummies: tuple[str, ...] = ()
    # For soft trees, which are a guess between them: the few whole numbers that the runs take.
    whole_values: tuple[float, ...] = ()
    # If it is blank exactly for some values of another input: that one, those values (None for a
    # blank), and the one value that the trees see in place of a blank.
    blank_by: str = ""
    blank_at: tuple[float | None, ...] = ()
    blank_as: tuple[float, ...] = ()

    @property
    def level_count(self) -> int:
        return len(self.levels) + self.has_other_levels


class Column(NamedTuple):
    """One input's training values: numbers, or level numbers if it has levels."""

    name: str
    values: np.ndarray
    levels: tuple[str, ...] = ()


class Marginal(NamedTuple):
    """An input's distinct training values (level numbers if categorical) and their counts."""

    values: np.ndarray
    counts: np.ndarray


class Caveat(NamedTuple):
    """A warning that is stored: its stable code, the inputs that it is about, and its words.

    The words are a `Message`, if they have a remedy that the command line spells otherwise.
    """

    code: str
    inputs: tuple[str, ...]
    text: str

    def to_json(self) -> list[Any]:
        """Return the three fields, and then the parts of the words, which earlier releases skip."""
        return [self.code, list(self.inputs), self.text, Message(self.text).to_json()]

    @classmethod
    def from_json(cls, stored: Any) -> "Caveat":
        """Read what `to_json` gives."""
        code, inputs, _, parts = stored
        return cls(code, tuple(inputs), Message.from_json(parts))


@dataclasses.dataclass(frozen=True)
class Header:
    """The inputs of a posterior, its origin, and the scale of its function."""

    inputs: tuple[Input, ...]
    sampler: str
    response: str = ""
    link: str = "identity"
    correlations: tuple[Correlation, ...] = ()
    caveats: tuple[Caveat, ...] = ()
    # The columns of the user's own tables, if some are dummies that were folded into one input.
    columns: tuple[str, ...] = ()
    # For our own fits of a binary response: the labels of 0 and of 1.
    outcomes: tuple[str, ...] = ()
    # For our own fits: the options, the number of rows, and the share of the response explained.
    fit: dict[str, Any] = dataclasses.field(default_factory=dict)
    model: str = HARD  # a key of MODELS
    # Whether the caveats tell of any dependence. If not, `correlations` is all that is known.
    is_checked: bool = False
    # For our own fits: what fixes the states that chains pass through, whichever they keep.
    stream: str = ""
    # For several outputs: the type and values of each coordinate along them. `output` is first.
    outputs: dict[str, Any] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    # Other names for inputs, which mean them wherever no input has that name.
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)
    # Whether the training table named its columns, or we numbered them. None if that is unknown.
    has_names: bool | None = None

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.inputs]

    @property
    def positions(self) -> dict[str, int]:
        """The number of the input that each name or alias means."""
        own = {name: at for at, name in enumerate(self.names)}
        others = {alias: name for alias, name in self.aliases.items() if alias not in own}
        return own | {alias: own[name] for alias, name in others.items() if name in own}

    @property
    def n_outputs(self) -> int:
        """1 for a single response too."""
        return len(self.outputs["output"][1]) if self.outputs else 1

    @property
    def event(self) -> str:
        """The outcome that a larger latent value makes likelier, if it is known."""
        return self.outcomes[1] if self.outcomes else ""

    @property
    def level_counts(self) -> np.ndarray:
        return np.array([each.level_count for each in self.inputs], np.int64)

    @property
    def level_words(self) -> int:
        return level_words(self.level_counts)

    def to_json(self) -> dict[str, Any]:
        inputs = [{key: value for key, value in i._asdict().items() if value} for i in self.inputs]
        caveats = [caveat.to_json() for caveat in self.caveats]
        return vars(self) | {"inputs": inputs, "caveats": caveats}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Header":
        parsed: dict[str, Any] = {
            "inputs": tuple(Input(**_with_tuples(each)) for each in fields["inputs"]),
            "correlations": tuple(Correlation(*each) for each in fields["correlations"]),
            "caveats": tuple(map(Caveat.from_json, fields["caveats"])),
        }
        return cls(**_with_tuples(fields) | parsed)


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()
    }


class Batch(NamedTuple):
    """Consecutive draws of one chain. Chains are numbered from 0 within their source."""

    draws: AnyDraws
    chain: int = 0
    sigma: np.ndarray | None = None


class Source(NamedTuple):
    """A foreign posterior, opened. `batches` streams its draws."""

    header: Header
    marginals: list[Marginal] | None
    batches: Callable[[], Iterator[Batch]]
    columns: list[Column] | None = None
    stored_rows: np.ndarray | None = None  # for a source that has those, but not whole columns


def numbered_names(count: int) -> list[str]:
    return [f"x{number + 1}" for number in range(count)]


def clean_name(name: object) -> str:
    """Spell a name the same way whichever program wrote it."""
    return (
        unicodedata.normalize("NFC", str(name)).replace("\xa0", " ").strip().strip("\ufeff\u200b")
    )


def level_label(value: object) -> str:
    """Spell a level the same way whether it arrives as text, a number or a Boolean."""
    if isinstance(value, int | float | numbers.Real) and type(value) is not bool:
        return str(int(float(value))) if float(value).is_integer() else str(value)
    label = re.sub(r"^(-?\d+)\.0$", r"\1", clean_name(value))
    return label.capitalize() if label.lower() in ("true", "false") else label
