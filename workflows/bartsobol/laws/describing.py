"""Input laws in plain words."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bartsobol.laws.blocks import ROWS, by_input
from bartsobol_engine.blocks.designs import MOST_MEMBERS
from bartsobol_engine.errors import quoted

_MOST_INPUTS = 3
_MOST_PAIRS = 6
_MOST_WEIGHTS = 8
ABOUT_MEMBERS = (
    "An input that the model ignores can still have a first-order index and a Shapley effect, "
    "because knowing it tells you something about the inputs that it depends on. Its total index "
    "counts only what no other input can tell, so that is then 0, and may be below its first order."
)


def describe_law(record: dict[str, Any], label: Callable[[Any], str] = str) -> str:
    """Describe the recorded law of an input or a block. `label` names inputs and levels."""
    if "members" in record:
        describe = _describe_rows if record["law"] == ROWS else _describe_copula
        return describe(record, label)
    if "low" in record:
        low = record["low"]
        high = record["high"]
        return f"fixed at {low:.6g}" if low == high else f"uniform from {low:.6g} to {high:.6g}"
    if "weights" in record:
        return _describe_weights(record["weights"], label)
    if "rows" in record:
        return f"its {record['rows']:,} training values"
    return " ".join(record["law"].split())


def block_lines(attrs: Mapping[Any, Any]) -> list[str]:
    """Say, from a result's attributes, what each block is and what a copula's correlations mean."""
    lines = [
        f"{label} is a block: {describe_law(record)}"
        for label, record in json.loads(attrs["input_laws"]).items()
        if "members" in record
    ]
    note = copula_note(attrs)
    if note:
        lines.append(note)
    return lines


def copula_note(attrs: Mapping[Any, Any]) -> str:
    """Explain the correlations and the accuracy of a result's copulas, if it has any."""
    if "copula_error" not in attrs:
        return ""
    correlations = []
    for record in json.loads(attrs["input_laws"]).values():
        for row, values in enumerate(record.get("correlation", ())):
            correlations += values[:row]
    largest = max(correlations, key=abs)
    of_ranks = 6 / math.pi * math.asin(largest / 2)
    return (
        "Correlations are the copula's, those of the inputs' normal scores: "
        f"{largest:.3g} is a rank correlation of {of_ranks:.3g}. "
        "Indices under it are numerical, with an estimated error of at most "
        f"{attrs['copula_error']:.2g}."
    )


def laws_line(attrs: Mapping[Any, Any]) -> str:
    """Say in a line which laws a result used, and which of them nobody chose."""
    all_records = by_input(json.loads(attrs["input_laws"]))
    records = {name: record for name, record in all_records.items() if record}
    if not records:
        return ""
    assumed_names = set(json.loads(attrs.get("assumed_laws", "[]")))
    assumed = {name: record for name, record in records.items() if name in assumed_names}
    given = {name: record for name, record in records.items() if name not in assumed_names}
    if not given:
        return f"Input laws, assumed since none were given: {_describe_defaults(assumed, attrs)}"

    # Format 1 does not record which laws were given.
    line = "Input laws, as given: " if "assumed_laws" in attrs else "Input laws: "
    if all(record["law"] == "empirical" for record in given.values()):
        line += "the runs' own values"
        if assumed_names:
            line += f" for {quoted(given, _MOST_INPUTS)}"
    else:
        line += _describe_first_few(given)
    if assumed:
        names = quoted(assumed, _MOST_INPUTS)
        line += f". Assumed for {names}: {_describe_defaults(assumed, attrs)}"
    return line


def _describe_first_few(records: Mapping[str, Any]) -> str:
    laws = [f"{name} {describe_law(records[name])}" for name in list(records)[:_MOST_INPUTS]]
    if len(records) > _MOST_INPUTS:
        laws.append(f"and {len(records) - _MOST_INPUTS:,} more")
    return "; ".join(laws)


def _describe_defaults(records: Mapping[str, Any], attrs: Mapping[Any, Any]) -> str:
    """Describe the kinds of default law among these records."""
    kinds = {record["law"] for record in records.values()}
    whole = json.loads(attrs["whole_numbers"])
    laws = []
    if "uniform" in kinds:
        aside = f" (also between the whole numbers of {quoted(whole, _MOST_INPUTS)})"
        laws.append(f"uniform over each input's range{aside if whole else ''}")
    if "weights" in kinds:
        laws.append("equal weights on levels or whole numbers")
    return ", and ".join(laws)


def _describe_weights(weights: Mapping[str, float], label: Callable[[Any], str]) -> str:
    if len(set(weights.values())) == 1:
        return f"equal weights on {quoted(map(label, weights))}"
    levels = [f"{label(level)}: {weight:.3g}" for level, weight in weights.items()]
    return f"weights {_shortened(levels, _MOST_WEIGHTS)}"


def _describe_rows(record: dict[str, Any], label: Callable[[Any], str]) -> str:
    names = quoted(map(label, record["members"]), MOST_MEMBERS)
    rows = "training rows" if record["training"] else "rows that were given"
    text = f"{names} together, as in the {record['rows']:,} {rows}"
    if record["blank"]:
        child, parent = next(iter(record["blank"].items()))
        text += f", since {label(child)!r} is blank for some values of {label(parent)!r}"
    if not record["few_values"]:
        text += ". They take too many values to be told apart"
    return text


def _describe_copula(record: dict[str, Any], label: Callable[[Any], str]) -> str:
    names = list(map(label, record["members"]))
    pairs = []
    for row, values in enumerate(record["correlation"]):
        for column, value in enumerate(values[:row]):
            if len(names) == 2:
                pairs.append(f"{value:.3g}")
            elif value:
                pairs.append(f"{value:.3g} for {names[column]} and {names[row]}")
    correlations = _shortened(pairs, _MOST_PAIRS) or "0"
    return f"{quoted(names, MOST_MEMBERS)} under a Gaussian copula, with correlation {correlations}"


def _shortened(items: Sequence[str], most: int) -> str:
    """List items, with dots in place of those past the first `most`."""
    return ", ".join([*items[:most], "..."] if len(items) > most else items)
