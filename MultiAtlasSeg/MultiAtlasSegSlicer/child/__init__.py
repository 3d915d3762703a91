"""What runs in the PythonSlicer child. Nothing here imports slicer or qt."""
