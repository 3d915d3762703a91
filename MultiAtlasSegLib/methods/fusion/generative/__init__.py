"""Generative label fusion (Iglesias et al. 2012). Start at `method`."""
