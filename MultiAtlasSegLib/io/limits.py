"""The limits on input. Each lies above what users bring; past it, the input is refused before it is loaded."""

MAX_VOXELS = 1024**3
MAX_AXIS_VOXELS = 32_767  # what a NIfTI-1 output can describe
MAX_LABELS = 20_000
MAX_LABEL_ID = 2**31 - 1  # what a Slicer segment can have
MAX_ATLASES = 2_000
MAX_SEGMENTATION_LAYERS = 1_000
MAX_DICOM_FILES = 20_000
MAX_SEGMENTATION_FRAMES = 200_000  # DICOM has one for each segment and slice
MAX_TABLE_ROWS = 200_000
MAX_TEXT_BYTES = 16 * 2**20
MAX_JSON_BYTES = 64 * 2**20

# An image's longest side. A mouse's brain and a whole body lie inside; a head in the wrong unit lies outside.
MIN_EXTENT_MM = 1.0
MAX_EXTENT_MM = 5_000.0
