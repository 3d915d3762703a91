"""What methods share: pyramids, warping, fields, histograms, and rigid, affine and greedy registration."""
