"""Many scans at once: batch runs, validation and clusters."""
