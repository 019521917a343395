"""Sound tables of runs, of which no check should complain."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

KINDS = ("random", "latin", "sobol")
ROWS = (20, 32, 50, 64, 100, 128, 200, 256, 500, 1000, 1024, 3000)


def unit_points(kind, rows, inputs, rng):
    if kind == "random":
        return rng.random((rows, inputs))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties of Sobol' points")
        engine = {"latin": stats.qmc.LatinHypercube, "sobol": stats.qmc.Sobol}[kind]
        return engine(inputs, rng=rng).random(rows)


def sound_table(kind, seed, most_rows=ROWS[-1]):
    """Return a table, with its response in `y`, and the laws that are not the default."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    rows = rng.choice([each for each in ROWS if each <= most_rows])
    inputs = rng.choice([n for n in (2, 3, 4, 6, 8, 12, 20, 40) if n <= rows / 6])
    columns, laws, effects = {}, {}, []
    for number, u in enumerate(unit_points(kind, rows, inputs, rng).T):
        name, form = f"v{number}", rng.choice(10) if number else 0
        count = rng.choice([2, 3, 4, 5, 10, 30] if form == 7 else [2, 3, 4, 6])
        if form in (7, 8):
            u = np.floor(u * count) / count
        if form == 9:
            laws[name] = (stats.norm(5, 2), stats.loguniform(1e-3, 10))[rng.choice(2)]
        columns[name] = {
            6: lambda u=u: u.round(2),
            7: lambda u=u, count=count: np.round(u * count).astype(int) + 1,
            8: lambda u=u, count=count: np.array(list("abcdef"))[np.round(u * count).astype(int)],
            9: lambda u=u, name=name: laws[name].ppf(u),
        }.get(form, lambda u=u: rng.normal(0, 50) + 10 ** rng.uniform(-2, 3) * u)()
        effects.append(u - 0.5)
    active = effects[: min(5, max(rows // 12, 2))]
    y = sum(rng.uniform(1, 3) * (u + rng.normal(0, 0.7) * u**2) for u in active)
    y += rng.uniform(0, 3) * effects[0] * effects[1]
    y += rng.normal(0, rng.choice([0, 0.1, 0.3]) * y.std(), rows)
    y = (y / y.std() * 3 + rng.choice([0, 100])).round(rng.choice([0, 1, 12]))
    return pd.DataFrame(columns).assign(y=y), laws


def with_binary_response(table, rng):
    """Replace `y` by whether it is over a limit, which 20% to 80% of the runs are."""
    limit = table["y"].quantile(rng.uniform(0.2, 0.8))
    is_over = table["y"] + rng.normal(0, 1e-6, len(table)) > limit
    return table.assign(y=is_over.astype(int))


def with_several_outputs(table, rng):
    """Replace `y` by outputs `y0` and so on, in which its first two inputs have other weights."""
    first, second = (table[name].rank(method="dense") for name in ("v0", "v1"))
    first, second = ((each - each.mean()) / each.std() for each in (first, second))
    outputs = {
        f"y{at}": 10 ** rng.uniform(-2, 2)
        * (table["y"] + rng.normal(0, 2) * first + rng.normal(0, 1) * first * second)
        for at in range(rng.choice([2, 3, 5, 12]))
    }
    return table.drop(columns="y").assign(**outputs)
