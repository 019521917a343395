"""SALib's problem dictionaries and parameter files. SALib itself is not needed."""

import csv
import math
from collections.abc import Mapping, Sequence
from typing import Any

from bartsobol_engine.errors import InputError
from bartsobol_storage.inputs.header import clean_name
from bartsobol_storage.tables.numbers import decimal_mark, looks_numeric, parse_numbers

_MEANING_OF_BOUNDS = {
    "unif": "low, high",
    "logunif": "low, high",
    "norm": "mean, sd",
    "lognorm": "mean of the log, sd of the log",
    "truncnorm": "low, high, mean, sd",
    "triang": "low, high, peak as a fraction",
    "weibull": "shape, scale, and perhaps location",
}


def is_problem(inputs: Mapping[str, Any]) -> bool:
    """Tell a problem dictionary from laws by name, which may be for inputs so called."""
    if not {"names", "bounds"} <= set(inputs) or not hasattr(inputs["names"], "__len__"):
        return False
    return all(isinstance(name, str) for name in inputs["names"])


def parameter_file(lines: Sequence[str]) -> dict[str, Any] | None:
    """Read lines of a name and two bounds, and perhaps a group and a family, as a problem.

    Return None if the lines are anything else.
    """
    for delimiter in "\t; ,":
        rows = _split(lines, delimiter)
        if rows and all(map(_is_parameter, rows)):
            return _as_problem(rows, delimiter)
    return None


def _split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """Return the cells of each line that has any."""
    if delimiter == " ":
        lines = [line.replace("\t", " ") for line in lines]
    rows = csv.reader(map(str.strip, lines), delimiter=delimiter, skipinitialspace=True)
    stripped = [[cell.strip() for cell in row] for row in rows]
    return [row for row in stripped if any(row)]


def _is_parameter(row: Sequence[str]) -> bool:
    has_bounds = len(row) >= 3 and all(map(looks_numeric, row[1:3]))
    return has_bounds and not any(row[5:]) and not row[0].endswith(",")


def _as_problem(rows: Sequence[Sequence[str]], delimiter: str) -> dict[str, Any]:
    mark = decimal_mark((cell for row in rows for cell in row[1:3]), delimiter)
    problem: dict[str, Any] = {"names": [], "bounds": [], "groups": [], "dists": []}
    for row in rows:
        name, low, high, group, family = [*row, "", ""][:5]
        problem["names"].append(name)
        problem["bounds"].append(parse_numbers([low, high], mark))
        problem["groups"].append(name if group in ("", "NA") else group)
        problem["dists"].append(family or "unif")
    if problem["groups"] == problem["names"]:
        problem["groups"] = None
    return problem


def problem_laws(problem: Mapping[str, Any]) -> dict[str, Any]:
    """Return each input's range or distribution of scipy.stats, by name and in order."""
    names = list(map(clean_name, problem["names"]))
    families = _per_input(problem, "dists") or ["unif"] * len(names)
    bounds = _per_input(problem, "bounds") or [()] * len(names)
    if len(set(names)) != problem.get("num_vars", len(names)) or len(set(names)) < len(names):
        raise InputError("The SALib problem must have num_vars names, all different.")
    return dict(zip(names, map(_law, names, families, bounds), strict=True))


def problem_groups(problem: Mapping[str, Any]) -> dict[str, list[str]] | None:
    """Return the inputs of each group, or None if the problem has no groups."""
    groups: dict[str, list[str]] = {}
    for name, group in zip(problem["names"], _per_input(problem, "groups") or [], strict=False):
        groups.setdefault(str(group), []).append(name)
    return groups or None


def _per_input(problem: Mapping[str, Any], key: str) -> list[Any] | None:
    """Return an entry of a problem that has a value for each input, or None if it is absent."""
    values = problem.get(key)
    if values is None:
        return None
    if not hasattr(values, "__len__") or len(values) != len(problem["names"]):
        raise InputError(f"The SALib problem must have one entry in {key!r} for each name.")
    return list(values)


def _law(name: str, family: str, bounds: Any) -> Any:
    if family not in _MEANING_OF_BOUNDS:
        known = ", ".join(_MEANING_OF_BOUNDS)
        raise InputError(f"{name!r} has the unknown SALib distribution {family!r}. Use {known}.")
    try:
        numbers = tuple(map(float, bounds))
        return numbers if family == "unif" else _distribution(family, numbers)
    except (TypeError, ValueError, ArithmeticError):
        meaning = _MEANING_OF_BOUNDS[family]
        raise InputError(f"The SALib bounds of {name!r} must be [{meaning}].") from None


def _distribution(family: str, numbers: tuple[float, ...]) -> Any:
    from scipy import stats

    match family, numbers:
        case "logunif", (low, high):
            return stats.loguniform(low, high)
        case "norm", (mean, sd):
            return stats.norm(mean, sd)
        case "lognorm", (mean, sd):
            return stats.lognorm(sd, scale=math.exp(mean))
        case "truncnorm", (low, high, mean, sd):
            return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
        case "triang", (low, high, peak):
            return stats.triang(peak, low, high - low)
        case "triang", (high, peak):
            return stats.triang(peak, 0, high)
        case "weibull", (shape, scale, *location) if len(location) < 2:
            return stats.weibull_min(shape, sum(location), scale)
    raise ValueError(family)
