"""NumPy and SciPy kernels. Each public function has a twin of the same name in `compiled`."""
