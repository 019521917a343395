"""Input laws, and their reduction to all that hard trees need: the mass left of each cut.

A numeric law has two methods. `mass_left(cut, strict)` gives the probability of x < cut where
`strict` is true, and of x <= cut elsewhere. `quantile(share)` inverts the cdf.
"""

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
            lattice = self.on_integers()
            if not lattice:
                return np.asarray(self.frozen.cdf(cut), float)
            # Ask only at points of the support: between them some scipy laws interpolate.
            unshifted, shift = lattice
            count = np.round(np.clip(cut - shift, -1e15, 1e15))
            is_left = np.where(strict, count + shift < cut, count + shift <= cut)
            return _mass_up_to(unshifted, np.where(is_left, count, count - 1), cut == np.inf)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        inverse = self.frozen.ppf if hasattr(self.frozen, "ppf") else self.frozen.icdf
        with np.errstate(all="ignore"):
            return np.asarray(inverse(share), float)

    def on_integers(self) -> tuple[Any, float] | None:
        """Return a discrete law without its `loc`, and that `loc`. Return None for any other."""
        # scipy subtracts the `loc` inexactly, and so can miss an atom.
        frozen = self.frozen
        if not hasattr(frozen, "pmf"):
            return None
        if not hasattr(frozen, "dist"):
            is_discrete = not hasattr(frozen, "pdf") or _has_atom_at_median(frozen)
            return (frozen, 0.0) if is_discrete else None
        family = frozen.dist
        given = frozen.args
        named = dict(frozen.kwds)
        shift = given[-1] if len(given) > family.numargs else named.pop("loc", 0)
        return family(*given[: family.numargs], **named), float(shift)


def _has_atom_at_median(law: Any) -> bool:
    """Say whether a new-style law is discrete. It has both a pdf and a pmf, whichever it is.

    A density is infinite at an atom, and at a pole too, but only beside an atom is it 0.
    The pmf is no help: that of a truncated law calls itself for ever.
    """
    with np.errstate(all="ignore"):
        median = float(law.median())
        # Some densities overflow, and raise, at the very next number to 0.
        step = max(np.spacing(abs(median)), 1e-100)
        beside = np.array([median - step, median + step])
        return bool(np.isinf(law.pdf(median)) and np.all(law.pdf(beside) == 0))


def _mass_up_to(law: Any, count: np.ndarray, is_infinite: np.ndarray) -> np.ndarray:
    """Return the cdf of a law on the integers at each count."""
    # Some laws add up every probability below a count, so spare them the counts that hold all.
    holds_all = is_infinite.copy()
    if np.any(count[~holds_all] > _FAR) and law.cdf(_FAR) > 1 - 1e-12:
        holds_all |= count > _FAR
    try:
        return np.where(holds_all, 1.0, law.cdf(np.where(holds_all, 0, count)))
    except MemoryError:
        raise InputError(
            f"A discrete law cannot be summed as far as a cut at {count.max():g}. Truncate it."
        ) from None


class Categorical(NamedTuple):
    """A weight for each level."""

    weights: np.ndarray


NumericLaw = Uniform | Discrete | Distribution
Law = NumericLaw | Categorical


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

    Spectra and indices know only factors. A block is a categorical one, with a level for each row.

    Attributes
    ----------
    by_input, laws
        The law of each input, and of each factor.
    factor_of
        By input: its factor.
    member_of
        By input: its number among the members of all blocks, or -1.
    blocks
        The rows of each block, by its factor.
    level_start, level_weight
        The levels of factor i have the weights `level_weight[level_start[i]:level_start[i + 1]]`.
    tables
        A cache, by factor, of the laws that soft trees have integrated.
    """

    def __init__(self, by_input: Sequence[Law], blocks: Sequence[Rows] = ()) -> None:
        self.by_input = list(by_input)
        members = [member for block in blocks for member in block.members]
        self.member_of = np.full(len(by_input), -1)
        self.member_of[members] = np.arange(len(members))

        stands_at = np.arange(len(by_input))
        for block in blocks:
            stands_at[list(block.members)] = block.members[0]
        first_inputs, self.factor_of = np.unique(stands_at, return_inverse=True)
        self.blocks = {int(self.factor_of[block.members[0]]): block for block in blocks}
        self.laws = [by_input[number] for number in first_inputs.tolist()]
        for factor, block in self.blocks.items():
            self.laws[factor] = Categorical(block.weights)
        self.n_factors = len(self.laws)
        self.tables: dict[int, Any] = {}

        # Uniform laws, the usual case, are evaluated for all factors at once.
        ranges = [law if isinstance(law, Uniform) else (0.0, 1.0) for law in self.laws]
        self._low, self._high = np.array(ranges, float).reshape(-1, 2).T
        self._others = {
            factor: law
            for factor, law in enumerate(self.laws)
            if isinstance(law, Discrete | Distribution)
        }

        by_factor = [_level_weights(law) for law in self.laws]
        self.level_start = np.append(0, np.cumsum([len(weights) for weights in by_factor]))
        self.level_weight = np.concatenate(by_factor)

    def mass_left(self, factor: np.ndarray, cut: np.ndarray, strict: np.ndarray) -> np.ndarray:
        """Return the probability left of each cut. Cuts are in order of their numeric factors."""
        mass = _uniform_mass(cut, self._low[factor], self._high[factor])
        start = np.searchsorted(factor, np.arange(self.n_factors + 1))
        for number, law in self._others.items():
            rows = slice(start[number], start[number + 1])
            if rows.stop > rows.start:
                mass[rows] = law.mass_left(cut[rows], strict[rows])
        if np.isnan(mass).any():
            bad = np.argmax(np.isnan(mass))
            raise InputError(
                f"The law of input number {factor[bad] + 1} gives no probability at "
                f"{cut[bad]:g}. Check its parameters."
            )
        return np.clip(mass, 0.0, 1.0)


def _level_weights(law: Law) -> np.ndarray:
    """Return the probability of each level. A numeric law has none."""
    return law.weights / law.weights.sum() if isinstance(law, Categorical) else np.empty(0)


def _uniform_mass(cut: np.ndarray, low: Any, high: Any) -> np.ndarray:
    # Halving keeps the widest ranges from overflowing, and is exact.
    return np.asarray((np.clip(cut, low, high) / 2 - low / 2) / (high / 2 - low / 2))
