"""Labelling the visits of one person together. docs/methods/longitudinal.md describes the method."""
