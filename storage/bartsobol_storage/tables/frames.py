"""Tables in memory: pandas, polars and Arrow, or anything from which pandas makes a frame."""

from typing import Any

import pandas as pd

from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import Message, python_only, worded
from bartsobol_storage.inputs.header import numbered_names


def _package(source: object) -> str:
    return type(source).__module__.split(".")[0]


def is_columnar(source: object) -> bool:
    """Say whether this is a table of polars or Arrow."""
    is_table = hasattr(type(source), "schema")
    return _package(source) in ("polars", "pyarrow") and is_table


def names_columns(source: Any) -> bool:
    """Say whether a table in memory has names for its columns, as a plain array has not."""
    if isinstance(source, pd.DataFrame):
        return not isinstance(source.columns, pd.RangeIndex)
    return is_columnar(source) or names_columns(pd.DataFrame(source))


def as_frame(source: Any, name: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if is_columnar(source):
        return (_from_polars if _package(source) == "polars" else _from_arrow)(source)
    if hasattr(source, "toarray"):
        remedy = python_only("Pass its .toarray().")
        raise InputError(Message(f"{name} is a sparse matrix. ", remedy))
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError):
        forms = python_only("a path, a DataFrame or a 2-D array")
        raise InputError(worded("{name} must be {forms}.", name=name, forms=forms)) from None
    if isinstance(frame.columns, pd.RangeIndex):
        frame.columns = numbered_names(frame.shape[1])
    return frame


def _from_polars(source: Any) -> pd.DataFrame:
    """Its own conversion would need Arrow."""
    columns = {}
    for column in source.lazy().collect().get_columns():
        values, kind = column.to_numpy(), type(column.dtype).__name__
        values = values if values.ndim == 1 else list(values)
        is_declared = kind in ("Categorical", "Enum")
        order = list(column.dtype.categories) if kind == "Enum" else None
        columns[column.name] = pd.Categorical(values, order) if is_declared else values
    return pd.DataFrame(columns)


def _from_arrow(source: Any) -> pd.DataFrame:
    whole = source.read_all() if hasattr(source, "read_all") else source
    return whole.to_pandas(ignore_metadata=True)
