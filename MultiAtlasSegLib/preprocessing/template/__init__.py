"""The mean brain of a library, and finding it in a scan."""
