"""The quality check: one file a check, which `check` runs."""
