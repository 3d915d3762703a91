"""Bias field, brain mask, tissue classes and intensity matching."""
