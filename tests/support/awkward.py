"""A fit with many inputs, and names that are hard to draw or unsafe to print."""

import functools

import numpy as np
import pandas as pd

import bartsobol as bs

SCRIPT = "<script>document.title='hacked'</script>"
NAMES = ["cost in $ and $_x^{", SCRIPT, "температура", "a very long name " * 6 + "end", "métal"]


@functools.cache
def awkward_fit(n_inputs=1000, names=tuple(NAMES)):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        rng.random((400, n_inputs)), columns=[*names, *map("v{}".format, range(5, n_inputs))]
    )
    u = x.to_numpy(copy=True).T
    y = (
        8 * u[0] * (u[4] > 0.6)
        + 4 * u[1]
        + 3 * np.sin(5 * u[2])
        + 3 * u[3]
        + rng.normal(0, 0.3, 400)
    )
    x[names[4]] = np.array(["$tin", "zinc", "a long level name", "lead", "gold"])[
        (5 * u[4]).astype(int)
    ]
    posterior = bs.fit(x, pd.Series(y, name="yield $ <b>"), 50, 100, 4000, 2, sparse=True)
    return posterior, bs.analyze(posterior)
