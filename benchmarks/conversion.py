"""Conversion beside parsers that only parse, and how its time and memory grow with the draws.

Run with `python -m benchmarks.conversion`. The files repeat the draws of real ones.
"""

import gzip
import json
import shutil
import struct
import tempfile
import time
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from pyarrow import csv

import bartsobol as bs
from bartsobol.placing.decisions import named_output
from bartsobol.posteriors.origins import store_at
from bartsobol.posteriors.reading import gather
from bartsobol_engine.text.numbers import parse_words
from bartsobol_storage.access.r_data import parse_r_data
from bartsobol_storage.stores.schema import POSTERIOR
from benchmarks.common import DATA, describe_machine, row, run_command


def openbt(path, times):
    with zipfile.ZipFile(DATA / "openbt_friedman" / "posterior.obt") as archive:
        archive.extractall(path)
    words, at = (path / "model.fit").read_text().split(), 3
    with (path / "model.fit").open("w") as file:
        file.write(f"{int(words[0]) * times} {words[1]} {words[2]}\n")
        for _ in range(10):
            length = int(words[at])
            file.write(
                f"{length * times}\n" + ("\n".join(words[at + 1 : at + 1 + length]) + "\n") * times
            )
            at += 1 + length
    return []


def repeat_table(path, table, key, times):
    for turn in range(times):
        piece = table.assign(**{key: table[key] + turn * 100})
        piece.to_csv(path, mode="a", header=turn == 0, index=False)


def node_table(path, times):
    posterior = bs.read(DATA / "openbt_friedman" / "posterior.obt")
    draws = next(posterior._store.batches()).draws
    is_leaf, value = draws.node < 0, draws.rules.cut[draws.node]
    value[is_leaf] = draws.leaf
    ended = np.maximum.accumulate(np.cumsum(np.where(is_leaf, 1, -1)).clip(0))
    tree = np.append(0, ended[:-1])
    names = np.array(posterior.variables)[draws.rules.variable[draws.node]]
    columns = {"draw": tree // 200, "tree": tree % 200, "variable": np.where(is_leaf, "", names)}
    repeat_table(path, pd.DataFrame(columns | {"value": value}), "draw", times)
    return []


def dbarts(path, times):
    table = pd.read_csv(DATA / "dbarts_trees" / "trees.csv", index_col=0)
    table = pd.concat([table.assign(sample=table["sample"] + 10 * n) for n in range(8)])
    table["sample"] = table.groupby(["sample", "chain"], sort=False).ngroup() / 2
    repeat_table(path, table.drop(columns="chain"), "sample", times)
    return ["--data", DATA / "dbarts_trees" / "train.csv", "--response", "y"]


def stochtree(path, times):
    model = json.loads((DATA / "stochtree_bart" / "model.json").read_text())
    forest = model["forests"]["forest_0"]
    trees = [forest[f"forest_{d}"][f"tree_{t}"] for d in range(20) for t in range(15)]
    draw = forest["forest_0"] | {f"tree_{n}": trees[n] for n in range(200)} | {"num_trees": 200}
    count = 4 * times
    forest |= {f"forest_{number}": draw for number in range(count)} | {"num_samples": count}
    model |= {"num_samples": count, "num_mcmc": count, "num_chains": 1, "parameters": {}}
    path.write_text(json.dumps(model, separators=(",", ":")))
    return []


def r_bart(path, times):
    """Splice a longer text of trees into a real fit. Fresh leaves keep it hard to pack."""
    content = gzip.decompress((DATA / "rbart_wbart" / "fit.rds").read_bytes())
    (text,) = parse_r_data(content)[""]["treedraws"]["trees"].raw_strings()
    first, body = text.decode().split("\n", 1)
    lines = [
        line.rpartition(" ")[0] + " %.10g" if " " in line else line for line in body.split("\n")
    ]
    template, rng = "\n".join(lines), np.random.default_rng(0)
    repeats = [template % tuple(rng.normal(size=template.count("%"))) for _ in range(10 * times)]
    longer = f"{first}\n{''.join(repeats)}".encode()
    old, new = (struct.pack(">i", len(each)) + each for each in (text, longer))
    path.write_bytes(gzip.compress(content.replace(old, new), 6))
    return []


def measure(write, times, folder):
    path, out = folder / "source", folder / "store"
    options = write(path, times)
    size = sum(each.stat().st_size for each in [path, *path.glob("*")]) / 1e6
    seconds, memory = run_command("convert", path, "-o", out, *options)
    shutil.rmtree(folder)
    folder.mkdir()
    return size, seconds, memory


def arrow(path):
    """OpenBT's trees are a table of one column, after their first line."""
    is_folder = path.is_dir()
    options = csv.ReadOptions(
        use_threads=False, skip_rows=is_folder, column_names=["x"] if is_folder else None
    )
    csv.read_csv(path / "model.fit" if is_folder else path, options)


def timed(action):
    """Return the CPU and wall seconds."""
    start = np.array([time.process_time(), time.perf_counter()])
    action()
    return [time.process_time(), time.perf_counter()] - start


def machines_gain():
    """What a second thread gains on work that needs no Python, and so no lock."""
    text = b"0.1234567 12 " * 1_000_000 + b"\n"

    def scan(threads):
        with ThreadPoolExecutor(threads) as pool:
            return timed(lambda: list(pool.map(lambda x: len(parse_words(x)), [text] * 24)))[1]

    return scan(1) / scan(2)


def against_parsers(write, folder):
    path, out = folder / write.__name__, folder / "out"
    flags = write(path, 400)
    data = {"data": flags[1], "response": flags[3]} if flags else {}

    def convert(cores):
        shutil.rmtree(out, ignore_errors=True)
        with dask.config.set(num_workers=cores):
            target = named_output(out, None, POSTERIOR, False)
            return timed(lambda: store_at(gather(path, **data), target))

    def one_turn():
        peer = timed(lambda: json.loads(path.read_text()) if write is stochtree else arrow(path))[0]
        (ours, one), (_, two) = convert(1), convert(2)
        return ours, ours / peer, one / two, machines_gain()

    convert(1)
    row(write.__name__, *(f"{x:.2f}" for x in np.median([one_turn() for _ in range(5)], axis=0)))


def main():
    describe_machine()
    row("file to store: CPU seconds", "ours", "times the peer", "two cores gain", "at best")
    for write in (openbt, node_table, dbarts, stochtree):
        with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
            against_parsers(write, Path(name))
    print()
    row("format: file size in MB", "seconds", "ratio", "peak MB", "ratio")
    with tempfile.TemporaryDirectory() as name:
        measure(openbt, 1, Path(name))
        for write in (openbt, node_table, dbarts, stochtree, r_bart):
            small, large = (measure(write, times, Path(name)) for times in (80, 800))
            row(
                f"{write.__name__}: {small[0]:.0f} and {large[0]:.0f}",
                f"{small[1]:.1f}, {large[1]:.1f}",
                f"{large[1] / small[1]:.1f}",
                f"{small[2]:.0f}, {large[2]:.0f}",
                f"{large[2] / small[2]:.2f}",
            )
    row(
        "R: extra memory / size of the gzip file",
        f"{(large[2] - small[2]) / (large[0] - small[0]):.1f}",
    )


if __name__ == "__main__":
    main()
