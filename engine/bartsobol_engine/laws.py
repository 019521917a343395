"""Input laws, and their reduction to all that the kernels need: the mass left of each cut."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError

_FAR = 1_000_000


class Uniform(NamedTuple):
    """Uniform on a range with low < high."""

    low: float
    high: float

    def mass_left(self, cut: np.ndarray, strict: np.ndarray) -> np.ndarray:
        return _uniform_mass(cut, self.low, self.high)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self.low * (1 - share) + self.high * share


class Discrete(NamedTuple):
    """Weights on increasing numbers."""

    values: np.ndarray
    weights: np.ndarray

    def mass_left(self, cut: np.ndarray, strict: np.ndarray) -> np.ndarray:
        cumulative = np.append(0.0, np.cumsum(self.weights))
        below = np.searchsorted(self.values, cut, side="left")
        at_most = np.searchsorted(self.values, cut, side="right")
        return cumulative[np.where(strict, below, at_most)] / cumulative[-1]

    def quantile(self, share: np.ndarray) -> np.ndarray:
        cumulative = np.cumsum(self.weights)
        return self.values[np.searchsorted(cumulative, share * cumulative[-1])]


class Distribution(NamedTuple):
    """Any scipy.stats distribution, or a continuous law with the same `cdf` and `ppf`."""

    frozen: Any

    def mass_left(self, cut: np.ndarray, strict: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            if not (found := self.on_integers()):
                return np.asarray(self.frozen.cdf(cut), float)
            # Ask only at points of the support: between them some scipy laws interpolate.
            whole, shift = found
            count = np.round(np.clip(cut - shift, -1e15, 1e15))
            is_left = np.where(strict, count + shift < cut, count + shift <= cut)
            return _mass_up_to(whole, np.where(is_left, count, count - 1), cut == np.inf)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        inverse = self.frozen.ppf if hasattr(self.frozen, "ppf") else self.frozen.icdf
        with np.errstate(all="ignore"):
            return np.asarray(inverse(share), float)

    def on_integers(self) -> tuple[Any, float] | None:
        """If the law is discrete, part it from its `loc`, which scipy subtracts inexactly."""
        frozen = self.frozen
        if not hasattr(frozen, "pmf"):
            return None
        if not hasattr(frozen, "dist"):
            is_discrete = not hasattr(frozen, "pdf") or _has_atom_at_median(frozen)
            return (frozen, 0.0) if is_discrete else None
        family, given, named = frozen.dist, frozen.args, dict(frozen.kwds)
        shift = given[-1] if len(given) > family.numargs else named.pop("loc", 0)
        return family(*given[: family.numargs], **named), float(shift)


def _has_atom_at_median(law: Any) -> bool:
    """Tell the kind of a new-style law, which has both a pdf and a pmf whichever it is.

    A density is infinite at an atom, and at a pole too, but only beside an atom is it 0.
    The pmf is no help: that of a truncated law calls itself for ever.
    """
    with np.errstate(all="ignore"):
        median = float(law.median())
        # Some densities overflow, and raise, at the very next number to 0.
        step = max(np.spacing(abs(median)), 1e-100)
        beside = np.array([median - step, median + step])
        return bool(np.isinf(law.pdf(median)) and np.all(law.pdf(beside) == 0))


def _mass_up_to(whole: Any, count: np.ndarray, is_infinite: np.ndarray) -> np.ndarray:
    """Some laws add up every probability below a count, so spare them those that hold all."""
    holds_all = is_infinite.copy()
    if np.any(count[~holds_all] > _FAR) and whole.cdf(_FAR) > 1 - 1e-12:
        holds_all |= count > _FAR
    try:
        return np.where(holds_all, 1.0, whole.cdf(np.where(holds_all, 0, count)))
    except MemoryError:
        raise InputError(
            f"A discrete law cannot be summed as far as a cut at {count.max():g}. Truncate it."
        ) from None


class Categorical(NamedTuple):
    """A weight for each level."""

    weights: np.ndarray


Law = Uniform | Discrete | Distribution | Categorical


class Rows(NamedTuple):
    """The law of a block of dependent inputs: weights on rows of their values."""

    members: tuple[int, ...]  # increasing
    values: np.ndarray  # (member, row); a level's number for a categorical input
    weights: np.ndarray  # they sum to 1, and none is lost in rounding their running sum
    inside: Any = None  # a `blocks.designs.Conditioning`, if members can be told apart
    # If the rows are a grid that stands for a smooth law: each member's nodes.
    nodes: Sequence[np.ndarray] = ()


class JointLaw:
    """Independent factors: single inputs, and blocks that each stand where their first member did.

    Spectra and indices know only factors, and call them inputs.
    """

    def __init__(self, by_input: Sequence[Law], blocks: Sequence[Rows] = ()) -> None:
        self.by_input, first = list(by_input), np.arange(len(by_input))
        # Of each input: its number among the members of all blocks, or -1.
        self.member_of = np.full(len(by_input), -1)
        members = [at for block in blocks for at in block.members]
        self.member_of[members] = np.arange(len(members))
        for block in blocks:
            first[list(block.members)] = block.members[0]
        kept, self.factor_of = np.unique(first, return_inverse=True)
        self.blocks = {int(self.factor_of[block.members[0]]): block for block in blocks}
        # A block's rows are the levels of one categorical input.
        self.laws = laws = [
            Categorical(self.blocks[at].weights) if at in self.blocks else by_input[number]
            for at, number in enumerate(kept.tolist())
        ]
        self.n_factors = len(laws)
        self.tables: dict[int, Any] = {}  # a cache, for the laws that soft trees have integrated
        # Uniform laws, the usual case, are evaluated for all inputs at once.
        ranges = [law if isinstance(law, Uniform) else (0.0, 1.0) for law in laws]
        self._low, self._high = np.array(ranges, float).reshape(-1, 2).T
        self._others = {
            variable: law
            for variable, law in enumerate(laws)
            if isinstance(law, Discrete | Distribution)
        }
        weights = [
            law.weights / law.weights.sum() if isinstance(law, Categorical) else np.empty(0)
            for law in laws
        ]
        self.level_start = np.append(0, np.cumsum([len(each) for each in weights]))
        self.level_weight = np.concatenate(weights)

    def mass_left(self, variable: np.ndarray, cut: np.ndarray, strict: np.ndarray) -> np.ndarray:
        """Return the probability left of each cut. Cuts are in order of their numeric inputs."""
        mass = _uniform_mass(cut, self._low[variable], self._high[variable])
        start = np.searchsorted(variable, np.arange(self.n_factors + 1))
        for number, law in self._others.items():
            rows = slice(start[number], start[number + 1])
            if rows.stop > rows.start:
                mass[rows] = law.mass_left(cut[rows], strict[rows])
        if np.isnan(mass).any():
            at = np.argmax(np.isnan(mass))
            raise InputError(
                f"The law of input number {variable[at] + 1} gives no probability at "
                f"{cut[at]:g}. Check its parameters."
            )
        return np.clip(mass, 0.0, 1.0)


def _uniform_mass(cut: np.ndarray, low: Any, high: Any) -> np.ndarray:
    # Halving keeps the widest ranges from overflowing, and is exact.
    return np.asarray((np.clip(cut, low, high) / 2 - low / 2) / (high / 2 - low / 2))
