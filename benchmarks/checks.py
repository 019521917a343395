"""How often sound tables get a warning, and what the checks cost.

Run with `python -m benchmarks.checks [--tables 400] [--fits 12]`.
"""

import argparse
import collections
import contextlib
import itertools
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import dask
import numpy as np

import bartsobol as bs
from bartsobol.analysis import pipeline
from bartsobol.fitting import api, runs
from bartsobol.fitting.table import Reading
from benchmarks.common import describe_machine
from tests.support.designs import KINDS, sound_table, with_binary_response, with_several_outputs

CHECKS = [
    (runs, "without_failed_runs"),
    (runs, "settings_of"),
    (api, "with_caveats"),
    (pipeline, "check_result"),
]
# Other seeds set the thresholds.
FIRST_SEED = 20_000
# How to make each kind of response, and the most rows that are fitted with it.
RESPONSES = {
    "continuous": (lambda table, _: table, 3000),
    "binary": (with_binary_response, 500),
    "several": (with_several_outputs, 500),
}


@contextlib.contextmanager
def timing_checks():
    spent = []

    def timed(function):
        def call(*arguments):
            start = time.process_time()
            outcome = function(*arguments)
            spent.append(time.process_time() - start)
            return outcome

        return call

    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(dask.config.set(num_workers=1))
        for module, name in CHECKS:
            stack.enter_context(mock.patch.object(module, name, timed(getattr(module, name))))
        yield spent


class Outcome(NamedTuple):
    """What the checks made of one table."""

    rows: int
    codes: list[str]
    share: float = np.nan  # of the CPU time, that the checks add


def sound_runs(response, kind, seed, most_rows=3000):
    """Return the inputs, the response or outputs, and the laws."""
    table, laws = sound_table(kind, seed, most_rows)
    table = RESPONSES[response][0](table, np.random.default_rng(seed))
    return table.filter(regex="^v"), table.filter(regex="^y").squeeze(), laws


def table_checks(case):
    x, y, _ = sound_runs(*case)
    with warnings.catch_warnings(action="ignore"):
        caveats = api.prepare_fit(x, y, Reading(), {}).runs.header.caveats
    return Outcome(len(x), [each.code for each in caveats])


def default_run(case):
    x, y, laws = sound_runs(*case, most_rows=RESPONSES[case[0]][1])
    with timing_checks() as spent:
        start = time.process_time()
        result = bs.analyze(bs.fit(x, y), laws)
        share = sum(spent) / (time.process_time() - start - sum(spent))
    return Outcome(len(x), [each["code"] for each in json.loads(result.attrs["warnings"])], share)


def false_alarms(check, count, heading):
    """Print how many sound tables of each kind `check` warns of, and return every outcome."""
    print(f"\n{'response':12}{'design':8}{heading:>7}{'warned':>8}  codes, and the rows of those")
    everything = []
    with ProcessPoolExecutor() as pool:
        for response, kind in itertools.product(RESPONSES, KINDS):
            cases = [(response, kind, FIRST_SEED + at) for at in range(count)]
            outcomes = list(pool.map(check, cases))
            rows = collections.defaultdict(list)
            for outcome in outcomes:
                for code in outcome.codes:
                    rows[code].append(outcome.rows)
            warned = sum(bool(each.codes) for each in outcomes)
            print(f"{response:12}{kind:8}{count:7}{warned:8}  {dict(rows)}", flush=True)
            everything += outcomes
    return everything


def cost_at_scale():
    print(
        f"\n{'rows':>8}{'inputs':>8}{'CPU seconds':>13}{'ns a cell':>11}  of the checks of a table"
    )
    for rows, inputs in ((10_000, 100), (100_000, 100), (10_000, 1000), (100_000, 1000)):
        x = np.random.default_rng(0).random((inputs, rows)).T
        with timing_checks() as spent:
            api.prepare_fit(x, x[:, 0] + x[:, 1], Reading(), {})
        print(f"{rows:8,}{inputs:8,}{sum(spent):13.2f}{1e9 * sum(spent) / x.size:11.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=400, help="Of each design and response.")
    parser.add_argument("--fits", type=int, default=12, help="The same, for whole default runs.")
    counts = parser.parse_args()
    describe_machine()
    false_alarms(table_checks, counts.tables, "tables")
    shares = [each.share for each in false_alarms(default_run, counts.fits, "fits")]
    median, high = np.quantile(shares, [0.5, 0.95])
    print(
        f"The checks add {median:.1%} to a run at the median, and {high:.1%} at the 95th centile."
    )
    cost_at_scale()
