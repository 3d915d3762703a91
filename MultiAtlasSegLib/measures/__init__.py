"""Figures of the labelled structures."""
