"""Plots on Matplotlib. Each function draws on the axes that it is given, or makes a figure, and
returns the axes. Long results are thinned to a few thousand evenly spaced draws.
"""  # noqa: D205

from bartsobol.plot.checks import predictions, traces
from bartsobol.plot.curves import main_effects, surface
from bartsobol.plot.mapping import maps
from bartsobol.plot.over_outputs import outputs
from bartsobol.plot.pairs import interactions
from bartsobol.plot.shares import comparison, groups, indices, orders

__all__ = [
    "comparison",
    "groups",
    "indices",
    "interactions",
    "main_effects",
    "maps",
    "orders",
    "outputs",
    "predictions",
    "surface",
    "traces",
]
