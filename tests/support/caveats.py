"""Say which of our warnings a test or a fixture tolerates. Any other is an error.

A test takes the mark ``tolerates("poor_fit", ...)``. A fixture that several tests share, or a part
of a test, uses ``with tolerating(...)``. A warning goes by its code, and one that has no code by a
pattern of its words.
"""

import contextlib
import re
import string
import warnings

from bartsobol.caveats.wording import WORDS
from bartsobol_engine.errors import BartsobolWarning

GROUPS = {
    # Whether a few iterations bring these on is a matter of chance.
    "short_chains": ["chains_disagree", "constant_draws", "poor_fit", "poor_outputs"],
    # What the ensembles and laws that hypothesis draws may deserve.
    "random_problems": [
        "between_levels",
        "beyond_runs",
        "constant_draws",
        "cuts_outside",
        "gap_in_runs",
    ],
    # What a reader may say of the pipelines that hypothesis draws.
    "random_pipelines": ["filled_level", "trained_with_gaps", "unseen_levels"],
}


def pattern_of(name):
    """Return a regular expression for the start of a warning, given its code or some words."""
    if name == "anything":  # for damaged files, and for tests that count false alarms
        return ".*"
    if " " in name:
        return f".*({name})"
    if name in GROUPS:
        return "|".join(map(pattern_of, GROUPS[name]))
    # What follows the first sentence has the remedy, which the command line spells otherwise.
    first_sentence = WORDS[name].partition(". ")[0]
    pieces = [
        re.escape(text) + ("" if field is None else ".*")
        for text, field, _, _ in string.Formatter().parse(first_sentence)
    ]
    return "".join(pieces)


@contextlib.contextmanager
def tolerating(*names):
    with warnings.catch_warnings():
        for name in names:
            warnings.filterwarnings("ignore", pattern_of(name), BartsobolWarning)
        yield


@contextlib.contextmanager
def overhearing():
    """Yield a list that gets the texts of our warnings. They still count against the test."""
    texts = []
    with warnings.catch_warnings(record=True, action="always", category=BartsobolWarning) as heard:
        yield texts
    for warning in heard:
        if issubclass(warning.category, BartsobolWarning):
            texts.append(str(warning.message))
        warnings.warn(warning.message, stacklevel=3)
