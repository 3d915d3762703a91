"""Scans of another contrast than the atlases'."""
