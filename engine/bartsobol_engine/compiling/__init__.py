"""How kernels are compiled and cached. No other room uses the private parts of numba."""
