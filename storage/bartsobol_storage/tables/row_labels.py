"""Tell a column that names the runs from one that holds an input or an output."""

import re

import numpy as np
import pandas as pd

from bartsobol_storage.tables.numbers import looks_numeric

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_LAST_WORDS = {"id", "name"}
_OF_A_RUN = {
    *("run", "job", "task", "case", "member", "ens", "sample", "trial", "real", "realization"),
    *("realisation", "sim", "simulation", "eval", "scenario", "experiment", "exp", "folder"),
    *("index", "idx", "runid", "jobid"),
}
_OF_A_NUMBER = {"no", "nr", "num", "number"}


def is_named_like_a_label(name: str) -> bool:
    """Take run, RunNo and input_run_id, but not case_count or n_samples."""
    words = [word.lower() for word in _WORD.findall(name)]
    if len(words) > 1 and words[-1] in _OF_A_NUMBER:
        words.pop()
    return bool(words) and (words[-1] in _LAST_WORDS or _OF_A_RUN.issuperset(words))


def labels_rows(name: str, values: np.ndarray | pd.Series | pd.Index) -> bool:
    """Say whether values name the runs: distinct texts, IDs, or numbers that count the rows."""
    present = pd.Series(np.asarray(values)).dropna().infer_objects()
    if len(present) < 2 or not present.astype(str).is_unique:
        return False
    if present.dtype.kind not in "iuf":
        return not all(looks_numeric(str(cell)) and "." in str(cell) for cell in present)
    if np.any(present % 1):
        return False
    steps = np.diff(present.to_numpy(float))
    return is_named_like_a_label(name) or bool(steps.min() > 0 and np.median(steps) == 1)
