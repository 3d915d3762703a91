"""Settings, recipes, and the way from a scan to its labels."""
