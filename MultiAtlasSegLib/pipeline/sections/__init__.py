"""The sections of the settings. They import nothing heavy, since Slicer reads them to draw its panel."""
