"""The pipeline's stages: they read settings, call the methods and record what they did."""
