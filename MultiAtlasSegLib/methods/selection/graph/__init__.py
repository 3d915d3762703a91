"""Atlas selection by shortest paths to the scan (Wang et al. 2014). Start at `method`."""
