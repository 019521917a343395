"""The arguments and the printed table of `study`."""

import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import xarray as xr

from bartsobol.cli.printing import new_console, new_table
from bartsobol.cli.terminal import plain
from bartsobol_engine.errors import InputError

# Under each heading: a score, and the measure that it is of.
_COLUMNS = {
    "L1 first": ("l1", "first_order"),
    "L1 second": ("l1", "second_order"),
    "L1 total": ("l1", "total_order"),
    "rank first": ("rank_discrepancy", "first_order"),
    "rank counts": ("rank_discrepancy", "count_vs_first"),
}


def load_function(text: str) -> Any:
    """Leave a name as it is. For FILE.py:NAME, run the user's file and take that dict."""
    path, _, name = text.rpartition(":")
    if not path.endswith(".py"):
        return text
    if not Path(path).is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    defined = _run_script(path)
    if name not in defined:
        raise InputError(f"{path} does not define {name!r}.")
    fields = defined[name]
    function: Any = fields.get("function") if isinstance(fields, Mapping) else None
    if callable(function):
        # Dask turns to cloudpickle only for what plain pickle refuses, such as a lambda.
        fields = {**fields, "function": lambda points: function(points)}
    return {name: fields}


def _run_script(path: str) -> dict[str, Any]:
    """Run a file of Python, and return what it defines."""
    # As for a script, modules beside the file can be imported. Workers get them by value.
    folder = Path(path).resolve().parent
    loaded_before = set(sys.modules)
    sys.path.insert(0, str(folder))
    defined = runpy.run_path(path)
    for name in set(sys.modules) - loaded_before:
        module = sys.modules[name]
        if Path(getattr(module, "__file__", None) or "/").parent == folder:
            cloudpickle.register_pickle_by_value(module)
    return defined


def print_study(study: xr.Dataset) -> None:
    """Print a row of mean errors for each scenario."""
    means = study.mean("replicate")
    columns = {
        heading: means[score].sel(measure=measure, drop=True)
        for heading, (score, measure) in _COLUMNS.items()
    }
    frame = xr.Dataset(columns).to_dataframe()
    table = new_table()
    for heading in (*frame.index.names, *frame.columns):
        table.add_column(heading, justify="left" if heading in ("function", "prior") else "right")
    for scenario, errors in frame.iterrows():
        cells = [f"{error:.3f}".replace("nan", "-") for error in errors]
        table.add_row(*map(plain, scenario), *cells)
    console = new_console()
    console.print(
        f"Mean errors over {study.sizes['replicate']} replicates; rows are for each input\n"
    )
    console.print(table)
