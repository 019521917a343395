"""The Sobol' decomposition of each draw, by one of two routes. docs/method.md has the mathematics.

`boxes` writes a draw as a constant plus jumps on boxes, and `main_effects` sums its terms on single
inputs. For interactions, `sparse` lists every subset of every box's inputs. Where that would cost
too much, `deep` sums over pairs of boxes instead.
"""

from bartsobol_engine.spectrum.compute import (
    Decomposition,
    Spectrum,
    compute_spectrum,
    find_deep_draws,
)
from bartsobol_engine.spectrum.deep import Interactions, Wanted, add_slices

__all__ = [
    "Decomposition",
    "Interactions",
    "Spectrum",
    "Wanted",
    "add_slices",
    "compute_spectrum",
    "find_deep_draws",
]
