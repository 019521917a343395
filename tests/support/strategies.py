"""Random ensembles and laws. Cuts repeat, fall outside the support, and sit on atoms."""

import os
from typing import NamedTuple

from hypothesis import settings
from hypothesis import strategies as st
from scipy import stats

import bartsobol as bs
from tests.support.trees import Split, node_table, unit_data

LEVELS = ["a", "b", "c", "d"]
# Filters for the warnings that such problems are bound to raise.
EXPECTED_WARNINGS = (
    "ignore:.*constant over the inputs",
    "ignore:Every cut on",
    "ignore:.*lies beyond the runs",
)

cuts = st.sampled_from([-0.5, 0.0, 0.125, 0.25, 0.3, 0.5, 0.7, 0.9, 1.0, 2.0])
leaves = st.integers(-40, 40).map(lambda n: n / 7)
chances = st.integers(0, 3)
level_sets = st.sets(st.sampled_from(LEVELS), min_size=1)
weights = st.sampled_from([0, 1, 2, 5])
numeric_laws = st.one_of(
    st.sampled_from([(0.0, 1.0), (0.2, 0.8), (-1.0, 3.0)]),
    st.sampled_from([stats.norm(0.5, 0.4), stats.beta(2, 3), stats.expon(), stats.poisson(0.8)]),
    st.dictionaries(cuts, weights, min_size=1, max_size=4).filter(lambda d: any(d.values())),
)
level_laws = st.fixed_dictionaries(dict.fromkeys(LEVELS, weights)).filter(lambda d: any(d.values()))


def examples(count):
    """`make test` tries a fifth of this many, or all if ALL_EXAMPLES is set, as in `.ci/run`."""
    return settings(max_examples=count if os.environ.get("ALL_EXAMPLES") else count // 5)


class Problem(NamedTuple):
    draws: list
    laws: dict

    def posterior(self):
        levels = {name: LEVELS for name in self.laws if name.startswith("c")}
        return bs.read(node_table(*self.draws), data=unit_data(self.laws, levels))


@st.composite
def trees(draw, names, depth):
    inputs = st.sampled_from(names)

    def grow(room):
        if room == 0 or draw(chances) == 0:
            return draw(leaves)
        name = draw(inputs)
        rule = draw(level_sets if name.startswith("c") else cuts)
        return Split(name, rule, grow(room - 1), grow(room - 1))

    return grow(depth)


@st.composite
def problems(draw, max_draws=3, depth=4):
    kinds = draw(st.lists(st.sampled_from("xxc"), min_size=1, max_size=4))
    laws = {
        f"{kind}{n}": draw(level_laws if kind == "c" else numeric_laws)
        for n, kind in enumerate(kinds)
    }
    ensembles = st.lists(trees(list(laws), depth), min_size=1, max_size=4)
    return Problem(draw(st.lists(ensembles, min_size=1, max_size=max_draws)), laws)
