"""Skull stripping, of the scan and of the atlases."""
