"""A table of runs that has been read and checked."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bartsobol_storage.inputs.blanks import filled
from bartsobol_storage.inputs.header import Column, Header, Marginal


class Runs(NamedTuple):
    """Inputs and a response that can be fitted."""

    name: str
    header: Header
    marginals: list[Marginal]
    columns: list[Column]  # with NaN where a conditional input is blank
    y: np.ndarray  # by row or, for several outputs, by (row, output) with NaN for a gap
    row_labels: pd.Index
    repeat_group: np.ndarray  # runs that share their inputs share a number

    def values(self) -> list[np.ndarray]:
        """Return each input's values as the trees see them."""
        pairs = zip(self.header.inputs, self.columns, strict=True)
        return [filled(described, column.values) for described, column in pairs]
