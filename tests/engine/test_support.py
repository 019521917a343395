"""The gaps between an input's values, however few those are."""

import statistics

import numpy as np
import pytest

from bartsobol_engine.checks.support import running_median, wide_gaps
from bartsobol_engine.laws import Discrete


def mirrored(values, at):
    """Bounce a position off the two ends until it lies between them."""
    last = len(values) - 1
    while last and not 0 <= at <= last:
        at = -at if at < 0 else 2 * last - at
    return values[at if last else 0]


@pytest.mark.parametrize("length", [*range(14), 40])
def test_a_running_median_of_any_length(length):
    for values in np.random.default_rng(length).random((20, length)):
        expected = [
            statistics.median(mirrored(values, near) for near in range(at - 5, at + 6))
            for at in range(length)
        ]
        assert running_median(values, 5).tolist() == expected


@pytest.mark.parametrize("count", range(5, 14))
def test_a_law_in_the_one_wide_gap_among_a_few_values_is_found(count):
    distinct = np.append(np.arange(count - 1.0), 1000)
    gaps = wide_gaps(Discrete(np.array([500.0]), np.ones(1)), distinct, count, 0.01)
    assert gaps == (1, count - 2, 1000)
