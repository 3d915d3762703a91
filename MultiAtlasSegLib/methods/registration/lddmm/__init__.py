"""Confidence-weighted LDDMM (Khan et al.). Start at `method`."""
