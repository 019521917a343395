"""Render a plot as SVG whose text the browser sets, so that any script shows."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

# A phone shows this about as large as it is drawn, so that its text stays legible.
NARROW_INCHES = 4.0

_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "bartsobol",
    "font.size": 9.5,
    "text.usetex": False,
}

# Draws on the axes that it is given as ``ax``, and returns those that it used.
Plot = Callable[..., object]


class Image(NamedTuple):
    """One figure as data URLs, laid out for a wide page and for a narrow one."""

    wide: str
    narrow: str  # empty if the wide one will do


class Shape(NamedTuple):
    """A grid of axes, and its size in inches."""

    rows: int
    columns: int
    width: float
    height: float


def single_image(plot: Plot, width: float, height: float) -> Image:
    """Render a plot of one panel, which a narrow page shows at the same height."""
    narrow = Shape(1, 1, min(width, NARROW_INCHES), height)
    return grid_image(plot, Shape(1, 1, width, height), narrow)


def grid_image(plot: Plot, wide: Shape, narrow: Shape, shared: str = "y") -> Image:
    """Render a plot in two shapes. Its panels have the `shared` axis in common, "x" or "y"."""
    if narrow == wide:
        return Image(_data_url(plot, wide, shared), "")
    return Image(_data_url(plot, wide, shared), _data_url(plot, narrow, shared))


def _data_url(plot: Plot, shape: Shape, shared: str) -> str:
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((shape.width, shape.height), layout="constrained")
        axes = figure.subplots(
            shape.rows, shape.columns, sharex=shared == "x", sharey=shared == "y"
        )
        n_used = np.asarray(plot(ax=axes), object).size
        for spare in np.ravel(axes)[n_used:]:
            spare.remove()
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
