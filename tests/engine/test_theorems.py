"""Theorems 2 to 4 of Horiguchi, Pratola and Santner."""

import numpy as np
import pytest

from tests.support.oracles import GridAnova, PaperDoubleSum, subsets
from tests.support.trees import UNIT, Split, one_draw

NAMES = ("x1", "x2", "x3")
LAWS = dict.fromkeys(NAMES, UNIT)


def grown_tree(rng, box, depth=3):
    """Grow as BART does: each cut lies inside its node, and leaves are all different."""
    name = NAMES[rng.integers(3)]
    low, high = box[name]
    if depth == 0 or high - low < 2 or rng.random() < 0.25:
        return rng.normal()
    cut = rng.integers(low + 1, high)
    left = grown_tree(rng, box | {name: (low, cut)}, depth - 1)
    return Split(name, cut / 8, left, grown_tree(rng, box | {name: (cut, high)}, depth - 1))


@pytest.fixture(params=range(10))
def trees(request):
    rng = np.random.default_rng(request.param)
    return [grown_tree(rng, dict.fromkeys(NAMES, (0, 8))) for _ in range(6)]


def test_theorem_2_distinct_rules_number_the_jumps_of_the_main_effect(trees):
    oracle = GridAnova(trees, LAWS)
    jumps = [np.count_nonzero(abs(np.diff(oracle.given([n]).ravel())) > 1e-12) for n in NAMES]
    result = one_draw(trees, NAMES)
    assert list(result["rule_count"]) == jumps
    assert result["split_count"].sum() > result["rule_count"].sum()


def test_theorem_3_the_standardised_main_effect_has_the_count_as_its_variance(trees):
    heights = GridAnova(trees, LAWS).given(["x1"]).ravel()
    heights = (heights - heights.mean()) / heights.std(ddof=1) * np.sqrt(len(heights))
    staircase = heights[-1]
    for step in reversed(range(len(heights) - 1)):
        staircase = Split("x1", (step + 1) / len(heights), heights[step], staircase)
    count = one_draw(trees, NAMES)["rule_count"].sel(variable="x1")
    assert one_draw([staircase])["variance"] == pytest.approx(int(count), abs=1e-10)


def test_theorem_4_leaves_off_a_set_do_not_change_its_closed_variance(trees):
    groups = {"+".join(each): each for each in subsets(NAMES)}
    result = one_draw(trees, NAMES, groups=groups)
    oracle = PaperDoubleSum(trees, LAWS)
    pruned = [oracle.closed(each, only_relevant_leaves=True) for each in groups.values()]
    np.testing.assert_allclose(result["group_closed"] * result["variance"], pruned, atol=1e-10)
