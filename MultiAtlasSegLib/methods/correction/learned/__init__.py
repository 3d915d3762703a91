"""The learned correction (after Wang et al. 2011). Start at `method`."""
