"""Hot loops, twice: `reference` in NumPy and SciPy, `compiled` in numba. `backend.Backend` picks one."""
