"""The sections of the module's panel, one a file."""
