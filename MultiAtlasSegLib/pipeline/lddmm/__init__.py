"""What confidence-weighted LDDMM learns from a library, and keeps in the cache."""
