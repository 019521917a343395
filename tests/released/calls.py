"""The calls that wrote the stores in `tests/data/jobs_v1.tar.xz`, by the name of each store.

Each runs in the folder that the archive unpacks into. A store that is named `unfinished-NAME` comes
from the call `NAME`, stopped part of the way.
"""

import bartsobol as bs
from tests.support.commands import succeed
from tests.support.trees import DATA

FOREIGN = DATA / "openbt_friedman" / "posterior.obt"
REQUEST = {"inputs": {"x1": (0, 1)}, "groups": {"pair": ["x1", "x2"]}, "chunk_draws": 6}
STUDY = {"functions": "morris", "inputs": 5, "rows": 10, "noise": 0.1, "replicates": 2}

CALLS = {
    "fit": lambda out: bs.fit("runs.csv", "y", out=out),
    "fit-and-analyze": lambda out: bs.analyze(bs.fit("runs.csv", "y"), out=out),
    "command": lambda out: succeed("analyze", "runs.csv", "--response", "y", "-o", out),
    "from-a-file": lambda out: bs.analyze(FOREIGN, out=out, **REQUEST),
    "from-a-store": lambda out: bs.analyze("fit", out=out, chunk_draws=500),
    "study": lambda out: bs.study(out, sampler={"draws": 50, "burn": 50}, **STUDY),
}
