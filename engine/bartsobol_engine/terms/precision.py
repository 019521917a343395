"""When a variance counts as zero. docs/method.md has the reasons, under Precision."""

from bartsobol_engine.compiling.compiler import inline

# A sum this much smaller than the terms that cancelled in it is rounding error.
NOISE = 2.0**-40


@inline
def unless_noise(variance: float, gross: float) -> float:
    """Return a variance whose terms cancelled after they were multiplied, or 0 if it is noise.

    `gross` is the sum of the terms' separate variances.
    """
    return variance if variance > NOISE * gross else 0.0


@inline
def unless_squared_noise(variance: float, gross: float) -> float:
    """Do as `unless_noise`, for terms that cancelled before they were squared."""
    return variance if variance > NOISE * NOISE * gross else 0.0
