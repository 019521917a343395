"""The sparse spectrum: every non-zero term of each draw's Sobol' decomposition.

`boxes` writes a draw as a constant plus jumps on boxes. Centring each side of a box and multiplying
out gives terms on subsets of its inputs: `main_effects` sums those on one input, and `interactions`
those on several. docs/method.md has the mathematics.
"""

from bartsobol_engine.spectrum.compute import DrawFacts, Spectrum, compute_spectrum

__all__ = ["DrawFacts", "Spectrum", "compute_spectrum"]
