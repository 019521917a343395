"""Break the sampler on purpose, one way at a time, and list the tests that notice.

Run with `python -m tests.break_the_sampler`. Each case compiles afresh, so it takes some minutes.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FAULTS = [
    ("moves.py", "(prior.prune / twigs_after) / forward", "prior.prune / forward"),
    ("moves.py", "right), 1 / odds)", "right), 1.3 / odds)"),
    ("moves.py", " - _split_gain(context, old_left, old_right)", ""),
    ("parameters.py", " + b * math.log1p(-share)", " + math.log1p(-share)"),
    ("parameters.py", "(prior.sigma_df + len(state.residual)) / 2", "len(state.residual) / 2"),
]


def failing_tests(name, right, wrong):
    with tempfile.TemporaryDirectory() as folder:
        engine = shutil.copytree(ROOT / "engine", Path(folder) / "engine")
        source = engine / "bartsobol_engine" / "hard" / "sampler" / name
        assert source.read_text().count(right) == 1
        source.write_text(source.read_text().replace(right, wrong))
        env = os.environ | {"PYTHONPATH": str(engine), "NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "tests/engine/test_sampler.py"]
        printed = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True).stdout
    return sorted(set(re.findall(r"^FAILED \S+::(\w+)", printed, re.M)))


if __name__ == "__main__":
    for fault in FAULTS:
        noticed = failing_tests(*fault)
        print(f"{fault[1]!r} -> {fault[2]!r}", *noticed, sep="\n    ", flush=True)
        if not noticed:
            sys.exit("No test noticed.")
