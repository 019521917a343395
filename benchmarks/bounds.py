"""How often the bounds in a report hold: on fixing inputs, and on interactions.

Run with `python -m benchmarks.bounds [--designs 20]`.
"""

import argparse
import re
import warnings
from importlib.resources import files

import numpy as np
import pandas as pd

import bartsobol as bs
from bartsobol.labels import Labels
from bartsobol.reporting.wording import finding
from benchmarks.common import DATA, describe_machine, row
from tests.support.weak_inputs import (
    Problem,
    advice_in,
    methane,
    product,
    sum_of_terms,
    unit_design,
)

# The rule was chosen on other functions, and on one fit of the methane runs.
FIRST_SEED = 1000
STRONG = [(9, "line", [0]), (4, "line", [1]), (1, "line", [2])]


def with_weak_terms(shape, columns_of):
    """Beside three strong inputs, the others share 1% to 10% of the variance equally."""

    def make(x, rng):
        weak = range(3, x.shape[1])
        variance = 14 * rng.uniform(0.01, 0.1) / len(weak)
        return sum_of_terms(x, STRONG + [(variance, shape, columns_of(at)) for at in weak])

    return make


def power_law(x, rng):
    variances = np.arange(1.0, x.shape[1] + 1) ** -rng.uniform(1.5, 3)
    return sum_of_terms(x, [(variance, "line", [at]) for at, variance in enumerate(variances)])


def g_function(x, rng):
    return product(x, np.arange(1.0, x.shape[1] + 1) ** -rng.uniform(2, 4) / 3, "vee")


def like_methane(x, rng):
    """An additive function of normal scores, with the simulator's shares."""
    shares = pd.read_csv(DATA / "methane" / "reference.csv.xz")["first_order"]
    x = unit_design(max(len(x), 100), len(shares), rng)
    return sum_of_terms(x, [(share, "normal", [at]) for at, share in enumerate(shares)])


FAMILIES = {
    "Three inputs, and inert ones": lambda x, _: sum_of_terms(x, STRONG),
    "Shares that fall as a power": power_law,
    "Weak lines": with_weak_terms("line", lambda at: [at]),
    "Weak waves": with_weak_terms("wave", lambda at: [at]),
    "Weak steps": with_weak_terms("step", lambda at: [at]),
    "Weak interactions alone": with_weak_terms("line", lambda at: [at // 2, at]),
    "Sobol's g function": g_function,
    "Additive, with methane's shares": like_methane,
}


def drawn_problem(family, seed):
    rng = np.random.default_rng([list(FAMILIES).index(family), seed])
    x = unit_design(rng.choice([50, 100, 200]), rng.choice([10, 30, 100]), rng)
    problem = FAMILIES[family](x, rng)
    noise = np.sqrt(rng.choice([0, 0, 0.01, 0.1])) * problem.y.std()
    return problem._replace(y=problem.y + rng.normal(0, noise, len(problem.y)))


def climate():
    folder = files("bartsobol") / "data" / "climate"
    runs = pd.read_csv(folder / "runs.csv")
    reference = pd.read_csv(folder / "reference.csv", index_col="variable")
    return Problem(
        runs[reference.index],
        runs["warming_2100"].to_numpy(),
        {name: (each.low, each.high) for name, each in reference.iterrows()},
        lambda names: reference.loc[names, "total_order"].sum(),
        1 - reference["first_order"].sum(),
    )


def judged(problem, seed=1):
    """Fit with the defaults. Return what the report states, with NaN for silence, and the truth."""
    with warnings.catch_warnings(action="ignore"):
        result = bs.analyze(bs.fit(problem.x, problem.y, seed=seed), problem.laws)
        paragraphs = finding(result, result, bs.summarize(result), Labels.of(None))
    names, bound = advice_in(paragraphs["What can be fixed."], result)
    joint = re.search(r"at most ([\d.]+)%", paragraphs["Interactions."])
    return {
        "fixed": len(names) / problem.x.shape[1],
        "bound": bound or np.nan,
        "lost": problem.total_of(names),
        "joint_bound": float(joint[1]) / 100 if joint else np.nan,
        "joint": problem.interactions,
    }


def show(label, outcomes):
    table = pd.DataFrame(outcomes)
    advised = table.dropna(subset="bound")
    bounded = table.dropna(subset="joint_bound")
    row(
        label,
        len(table),
        f"{(advised['lost'] <= advised['bound'] + 1e-12).sum()} of {len(advised)}",
        (advised["bound"] <= 0.05).sum(),
        f"{advised['fixed'].median():.0%}",
        f"{advised['bound'].median():.1%}",
        f"{advised['lost'].median():.1%}",
        f"{(bounded['joint'] <= bounded['joint_bound']).sum()} of {len(bounded)}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=20, help="Of each family.")
    seeds = range(FIRST_SEED, FIRST_SEED + parser.parse_args().designs)
    describe_machine()
    headings = "fits", "bound holds", "within 5%", "inputs fixed", "bound", "true loss"
    row("Medians are over the fits with advice", *headings, "interactions")
    show("The demo", [judged(climate())])
    show("Methane, one design with five seeds", [judged(methane(), seed) for seed in range(1, 6)])
    everything = []
    for family in FAMILIES:
        outcomes = [judged(drawn_problem(family, seed)) for seed in seeds]
        show(family, outcomes)
        everything += outcomes
    show("All the families", everything)
