"""Methods that correct the fused labels."""
