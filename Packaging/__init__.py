"""Builds the Slicer extension without a Slicer build tree."""
