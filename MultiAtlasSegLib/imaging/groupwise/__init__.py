"""Registering several scans of one person to their mean, so that none of them is the reference."""
