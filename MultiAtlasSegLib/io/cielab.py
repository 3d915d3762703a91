"""Between sRGB and the scaled CIELab in which DICOM gives a segment's colour (PS3.3 C.10.7.1.1).

The white point is D65, as in dcmqi, which reads and writes DICOM SEG for Slicer.
"""

from collections.abc import Sequence

import numpy as np

_RGB_TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
_RGB_TO_XYZ /= _RGB_TO_XYZ.sum(axis=1, keepdims=True)  # as shares of white
_CURVED_TO_LAB = np.array([[0, 116, 0], [500, -500, 0], [0, 200, -200]])
_OFFSET = np.array([-16, 128, 128])
_SCALE = 0xFFFF / np.array([100, 255, 255])
_KNEE = 6 / 29


def rgb_to_cielab(rgb: Sequence[int]) -> list[int]:
    """Return three values from 0 to 65535, given three from 0 to 255."""
    shares = np.array(rgb) / 255
    xyz = _RGB_TO_XYZ @ np.where(shares > 0.04045, ((shares + 0.055) / 1.055) ** 2.4, shares / 12.92)
    curved = np.where(xyz > _KNEE**3, np.cbrt(xyz), xyz / (3 * _KNEE**2) + 4 / 29)
    return [round(value) for value in np.clip((_CURVED_TO_LAB @ curved + _OFFSET) * _SCALE, 0, 0xFFFF)]


def cielab_to_rgb(cielab: Sequence[int]) -> tuple[int, int, int]:
    """The inverse of `rgb_to_cielab`. A colour that sRGB lacks is clipped."""
    curved = np.linalg.solve(_CURVED_TO_LAB, np.array(cielab, float) / _SCALE - _OFFSET)
    xyz = np.where(curved > _KNEE, curved**3, 3 * _KNEE**2 * (curved - 4 / 29))
    linear = np.clip(np.linalg.solve(_RGB_TO_XYZ, xyz), 0, 1)
    shares = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    red, green, blue = (round(255 * share) for share in shares)
    return red, green, blue
