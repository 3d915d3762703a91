"""The parts of the quality check: what is measured, and what is concluded from it."""
