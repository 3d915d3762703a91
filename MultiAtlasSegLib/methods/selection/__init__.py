"""Methods that choose which atlases are fused."""
