"""A million draws, a hundred thousand inputs, and two workers against one.

Run with `python -m benchmarks.scale`. It needs about 8 GB in the temporary folder.
"""

import itertools
import shutil
import tempfile
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import bartsobol as bs
from bartsobol_engine.terms.trees import AT_MOST, make_draws, ordered_rules
from bartsobol_storage.inputs.header import Batch, Header, Input
from benchmarks import conversion
from benchmarks.common import (
    describe_machine,
    repeated_store,
    row,
    run_command,
    seconds_once,
    write_store,
)

WIDE, WIDE_DRAWS = 100_000, 10_000


def analyze_and_summarise(posterior, folder):
    shutil.rmtree(folder / "result", ignore_errors=True)
    return run_command("analyze", posterior, "-o", folder / "result")


def many_draws(folder):
    runs = []
    for n_draws in (100_000, 1_000_000):
        repeated_store(folder / f"{n_draws}", n_draws)
        analyze_and_summarise(folder / "100000", folder)
        runs.append(analyze_and_summarise(folder / f"{n_draws}", folder))
        row(
            f"{n_draws:,} draws of 200 trees, 10 inputs", f"{runs[-1][0]:.1f}", f"{runs[-1][1]:.0f}"
        )
    row("ten times the draws", *(f"x {ratio:.2f}" for ratio in np.divide(runs[1], runs[0])))
    report(folder, "1000000", "the report on the million")


def report(folder, posterior, label):
    sources = folder / "result", "--posterior", folder / posterior
    taken, memory = run_command("report", *sources, "-o", folder / "report.html")
    row(label, f"{taken:.1f}", f"{memory:.0f}")


def wide_batches(rng):
    """Yield draws of 200 chains of 4 splits on random inputs: 2,200 new interactions in each."""
    is_leaf = np.tile(np.append(np.tile([False, True], 4), True), 100 * 200)
    for _ in range(WIDE_DRAWS // 100):
        count = np.count_nonzero(~is_leaf)
        splits = ordered_rules(rng.integers(WIDE, size=count), rng.random(count), AT_MOST)
        yield Batch(make_draws(np.full(100, 1800), is_leaf, splits, rng.normal(size=is_leaf.sum())))


def many_inputs(folder):
    header = Header(tuple(Input(f"x{n + 1}", (0.0, 1.0)) for n in range(WIDE)), "benchmark")
    write_store(folder / "wide", header, wide_batches(np.random.default_rng(0)))
    taken, memory = analyze_and_summarise(folder / "wide", folder)
    row(
        f"{WIDE_DRAWS:,} draws, {WIDE:,} inputs, 22 million interactions",
        f"{taken:.1f}",
        f"{memory:.0f}",
    )
    report(folder, "wide", "the report on those")


def many_files(folder):
    files = [folder / f"chain-{number}.json" for number in range(4)]
    for path in files:
        conversion.stochtree(path, 250)
    times = [
        run_command("convert", *files, "-o", folder / f"joined-{n}", "--workers", n)[0]
        for n in (1, 2)
    ]
    row(
        "convert 4 stochtree files: 1 worker, 2, ratio",
        *(f"{x:.2f}" for x in (*times, times[0] / times[1])),
    )


def cluster(n_workers):
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=n_workers, threads_per_worker=1, host="127.0.0.1", **loopback)


def workers(folder):
    outs, times = (folder / f"out-{n}" for n in itertools.count()), {1: [], 2: []}
    for n_workers in (1, 2):
        with cluster(n_workers) as started, Client(started):
            bs.analyze(folder / "100000", out=next(outs))
            times[n_workers].append(
                seconds_once(lambda: bs.analyze(folder / "1000000", out=next(outs)))
            )
            for used in folder.glob("out-*"):
                shutil.rmtree(used)
    one, two = (np.median(each) for each in times.values())
    row("1,000,000 draws: 1 worker, 2, ratio", *(f"{x:.2f}" for x in (one, two, one / two)))


if __name__ == "__main__":
    describe_machine()
    row("`bartsobol analyze`, store to store, with its summary", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as name:
        for measure in (many_draws, many_inputs, many_files, workers):
            measure(Path(name))
