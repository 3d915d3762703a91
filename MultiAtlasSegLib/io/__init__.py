"""Files to values and back. Headers are checked and repaired here; the layers above trust the values."""
