"""Time OpenBT's `openbtsobol`, if it is on PATH, on the first draws of a saved fit."""

import os
import re
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import numpy as np

RANKS = 2


def is_available():
    return bool(shutil.which("openbtsobol") and shutil.which("mpirun"))


def run(archive, ranges, n_draws):
    """Return the seconds a draw takes on one core, by its own clock, and the first draw's totals.

    Starting MPI and reading the fit are not counted.
    """
    with tempfile.TemporaryDirectory() as name, zipfile.ZipFile(archive) as fit:
        folder = Path(name)
        for number in range(1, len(ranges) + 1):
            (folder / f"xi{number}").write_bytes(fit.read(f"xi{number}"))
        words = _first_draws(fit.read("model.fit").decode().split(), n_draws)
        (folder / "model.fit").write_text("\n".join(words))
        settings = ["model", "xi", *words[:3], len(ranges), *np.array(ranges).T.ravel(), RANKS]
        (folder / "config.sobol").write_text("\n".join(map(str, settings)))
        printed = subprocess.check_output(_command(folder), text=True)
        first = np.loadtxt(folder / "model.sobol0", ndmin=2)[0]
    minutes = float(re.search(r"draw time was (\S+) minutes", printed)[1])
    return 60 * minutes * RANKS / n_draws, first[-1 - len(ranges) : -1] / first[-1]


def _command(folder):
    as_root = ["--allow-run-as-root"] if os.geteuid() == 0 else []
    local = ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo", "--oversubscribe"]
    return ["mpirun", *as_root, *local, "-np", str(RANKS), "openbtsobol", str(folder)]


def _first_draws(words, n_draws):
    kept, at = [str(n_draws), *words[1:3]], 3
    for trees_per_draw in map(int, words[1:3]):
        n_trees = n_draws * trees_per_draw
        n_nodes = sum(map(int, words[at + 1 : at + 1 + n_trees]))
        for length in (n_trees, n_nodes, n_nodes, n_nodes, n_nodes):
            kept += [str(length), *words[at + 1 : at + 1 + length]]
            at += 1 + int(words[at])
    return kept
