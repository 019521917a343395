"""R-hat and effective sample size of the indices, and whether chains disagree enough to matter."""

import math

import numpy as np

STATISTICS = ("r_hat", "ess", "chain_gap")

_FEWEST_DRAWS = 8
# Beyond this many draws, diagnostics use an even subsample, so the ESS is a lower bound.
_MOST_DRAWS = 20_000
# The subsample leaves each chain at least this many.
_FEWEST_THINNED = 100


def arrange_by_chain(chain: np.ndarray, keep: np.ndarray) -> np.ndarray | None:
    """Return positions (chain, draw) of the draws to diagnose, or None if the chains are too short.

    `chain` gives the chain of each draw, and `keep` marks those that count. Longer chains give
    their last draws. A single chain is compared with itself, half by half.
    """
    kept = np.flatnonzero(keep)
    order = kept[np.argsort(chain[kept], kind="stable")]
    chains = np.split(order, np.flatnonzero(np.diff(chain[order])) + 1)
    chains = [draws for draws in chains if len(draws) >= _FEWEST_DRAWS]
    if not chains:
        return None
    if len(chains) == 1:
        chains = np.array_split(chains[0], 2)
    length = min(map(len, chains))
    longest_step = max(length // _FEWEST_THINNED, 1)
    step = min(math.ceil(length * len(chains) / _MOST_DRAWS), longest_step)
    return np.array([draws[-length::step] for draws in chains])


def diagnose(draws: np.ndarray) -> np.ndarray:
    """Return a table (column, statistic) of `STATISTICS`, for draws (column, chain, draw).

    The gap is the range of the chains' means.
    """
    r_hat = np.full(len(draws), np.nan)
    ess = np.full(len(draws), np.nan)
    chain_gap = np.ptp(draws.mean(axis=2), axis=1)
    # An index that only rounding moves, such as the 1 of a single input, has nothing to diagnose.
    varies = np.ptp(draws, axis=(1, 2)) > 1e-12
    if varies.any():
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            r_hat[varies] = array_stats.rhat(draws[varies])
            ess[varies] = array_stats.ess(draws[varies])
    return np.column_stack([r_hat, ess, chain_gap])
