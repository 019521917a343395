"""The calls that wrote the stores in `tests/data/jobs_v2.tar.xz`, by the name of each store.

Each runs in the folder that the archive unpacks into, and returns a posterior or a result. The
archive has a folder for each stage: `finished` has every store, `sampling` those that were stopped
between two chains, and `analysing` those that were stopped between two tasks of the analysis.
`NAME-predictions.npy` is what a finished fit predicted at the first five runs.

In `runs.csv`, a, b and c are even on [0, 1], y is 3a + 2b + c, z is a + 3c, and `high` says whether
a exceeds one half. `metal` has levels and `layers` is a count, and neither has any effect.
"""

import functools

from scipy import stats

import bartsobol as bs
from tests.support.commands import succeed

INPUTS = ["a", "b", "c", "metal", "layers"]
# The sampler's other options keep their defaults, which a later release may retune.
DRAWS = 10
CHUNK_DRAWS = 15

LAWS = {
    "a": (0.2, 0.8),
    "b": stats.beta(2, 3),
    "c": "empirical",
    "metal": {"tin": 3, "lead": 1},
    "layers": {1: 1, 3: 2},
}
PROBLEM = {
    "num_vars": 3,
    "names": ["c", "a", "b"],
    "bounds": [[0.1, 0.9], [0.2, 0.8], [0, 1, 0.25]],
    "dists": ["unif", "logunif", "triang"],
}


def fit(response, out=None):
    return bs.fit("runs.csv", response, use=INPUTS, draws=DRAWS, out=out)


@functools.cache
def fit_in_memory(*responses):
    """Fit each response once, for all the tests that need it."""
    return fit(responses[0] if len(responses) == 1 else list(responses))


def command(responses, out, *flags):
    columns = [f"--response={name}" for name in responses] + [f"--use={name}" for name in INPUTS]
    succeed("analyze", "runs.csv", *columns, f"--draws={DRAWS}", "-o", out, *flags)
    return bs.open_result(out)


def analyze(name, out, **request):
    return bs.analyze(f"finished/{name}", out=out, chunk_draws=CHUNK_DRAWS, **request)


FITS = {
    "fit": lambda out: fit("y", out),
    "fit-several": lambda out: fit(["y", "z"], out),
    "fit-binary": lambda out: fit("high", out),
}
# These results keep their posterior inside.
FITTED_RESULTS = {
    "fit-and-analyze": lambda out: bs.analyze(fit_in_memory("y"), out=out),
    "fit-and-analyze-several": lambda out: bs.analyze(fit_in_memory("y", "z"), out=out),
    "command": lambda out: command(["y"], out),
    "command-several": lambda out: command(["y", "z"], out),
    "command-laws": lambda out: command(["y"], out, "--inputs=laws.toml"),
}
# These are of a stored fit, so no change to the sampler can change them.
RESULTS_OF_STORES = {
    "laws": lambda out: analyze("fit", out, inputs=LAWS),
    "laws-several": lambda out: analyze("fit-several", out, inputs=LAWS),
    "salib": lambda out: analyze("fit", out, inputs=PROBLEM),
    "salib-groups": lambda out: analyze("fit", out, inputs=PROBLEM | {"groups": ["g", "h", "g"]}),
    "groups": lambda out: analyze("fit", out, groups={"pair": ["a", "c"], "kind": ["metal"]}),
    "block": lambda out: analyze("fit", out, together={"build": ["metal", "layers"]}),
    "copula": lambda out: analyze("fit", out, correlation={("a", "b"): 0.5}),
}
CALLS = FITS | FITTED_RESULTS | RESULTS_OF_STORES
