"""Overlap, surface distances, volumes and paired tests."""
