"""Exact Sobol' indices and Shapley effects for every draw of a BART posterior.

The names in `__all__`, the command line and the stored formats are public. Nothing else is.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bartsobol_engine import __version__

if TYPE_CHECKING:
    from bartsobol.analysis.api import analyze
    from bartsobol.fitting.api import fit
    from bartsobol.posterior import Posterior
    from bartsobol.reading import read
    from bartsobol.results import open_result
    from bartsobol.summary import summarize

__all__ = ["Posterior", "__version__", "analyze", "fit", "open_result", "read", "summarize"]

# Names load on first use, so that `bartsobol --help` imports no numerical library.
_MODULES = {
    "Posterior": "posterior",
    "analyze": "analysis.api",
    "fit": "fitting.api",
    "open_result": "results",
    "read": "reading",
    "summarize": "summary",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'bartsobol' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bartsobol.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
