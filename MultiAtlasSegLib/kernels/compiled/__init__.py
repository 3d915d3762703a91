"""Numba kernels. Reach them through `Backend.kernel`, since numba may be missing."""
