"""Values that every layer shares: grids, images, label tables, transforms, progress and errors."""
