"""The coordinates along several outputs, as JSON holds them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# As NumPy and pandas write them, alone or in a label such as "time=..., depth=...".
_MOMENT = re.compile(r"(?<![^=\[])(\d{4}-\d\d-\d\d|\d+ days)[T ]([\d:]{8}(?:\.\d+)?)(?![^,\]])")
_DURATION = re.compile(r"(?<![^=\[])\d+ (?:nano|micro|milli)seconds")


def as_stored(coordinates: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Keep numbers and times as they are, and anything else as text."""
    stored = {}
    for name, values in coordinates.items():
        if values.dtype.kind in "mM":
            stored[name] = [values.dtype.str, values.view(np.int64).tolist()]
        elif values.dtype.kind in "biuf":
            stored[name] = [values.dtype.str, values.tolist()]
        else:
            stored[name] = ["O", list(map(str, values))]
    return stored


def output_text(label: object) -> str:
    """Write an output's label for people. A date or a duration loses its trailing zeros."""
    text = str(pd.Timedelta(label) if isinstance(label, np.timedelta64) else label)
    text = _DURATION.sub(lambda found: str(pd.Timedelta(found[0])), text)
    return _MOMENT.sub(_without_zeros, text)


def _without_zeros(moment: re.Match[str]) -> str:
    clock = re.sub(r"(:00)?(\.0+)?$", "", moment[2], count=1)
    return moment[1] if clock == "00:00" else f"{moment[1]} {clock}"


def along_outputs(stored: Mapping[str, Any]) -> dict[str, tuple[str, np.ndarray]]:
    """Return the coordinates as xarray takes them."""
    return {name: ("output", np.array(values, kind)) for name, (kind, values) in stored.items()}
