"""MRML nodes to the library's values, and back."""
