"""The steps of `stages.prepare`."""
