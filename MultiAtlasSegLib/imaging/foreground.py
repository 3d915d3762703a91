"""Telling an image's content from its padding, and bringing its intensities to a common range."""

import numpy as np

from MultiAtlasSegLib.core.grid import Box, bounding_box, make_box
from MultiAtlasSegLib.core.images import Scan

_BRIGHT_PERCENTILE, _DARK_PERCENTILE = 99.5, 0.2
_BRIGHT_LEVEL = 0.85  # leaves room above the bright percentile before values are clipped
_SAMPLE_VOXELS = 200_000
_LEAST_PADDING = 0.02  # of all voxels, to count as padding
_SPECK_VOXELS = 4  # a slice with no more than these does not widen the box
_CUT_FACE = 0.15  # a face of the content's box that is fuller than this is a cut, not the edge of an object


def padding_value(voxels: np.ndarray) -> float | None:
    """Return the one value that fills the space around the content, as in a stripped scan; None if there is none."""
    corners = voxels[:: max(voxels.shape[0] - 1, 1), :: max(voxels.shape[1] - 1, 1), :: max(voxels.shape[2] - 1, 1)]
    values, counts = np.unique(corners, return_counts=True)
    value = values[counts.argmax()]
    return float(value) if counts.max() >= 2 and np.mean(voxels[::2, ::2, ::2] == value) >= _LEAST_PADDING else None


def content_box(voxels: np.ndarray, *, margin: int | np.ndarray) -> Box:
    """Return the box around the non-zero voxels, specks aside, with a margin that may reach beyond the array.

    A side at which the content is cut off gets no margin: what lies beyond it is unknown, not empty.
    """
    content = voxels != 0
    lines = content.view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(content)))
    profiles = (np.array([np.count_nonzero(plane) for plane in content]), lines.sum(axis=1), lines.sum(axis=0))
    used = [np.flatnonzero(profile > min(_SPECK_VOXELS, int(profile.max()) - 1)) for profile in profiles]
    box = make_box([indices[0] for indices in used], [indices[-1] + 1 for indices in used])
    content = content[box]
    is_open = np.array([[content.take(end, axis).mean() < _CUT_FACE for axis in range(3)] for end in (0, -1)])
    start, stop = np.array([(part.start, part.stop) for part in box]).T
    return make_box(start - margin * is_open[0], stop + margin * is_open[1])


def normalized(scan: Scan) -> Scan:
    """Map intensities to 0 to 1, with padding at 0, whatever their scale, their offset or a few extreme voxels."""
    padding, box, is_content = _content(scan.voxels)
    dark, bright = _intensity_range(scan.voxels, padding, box, is_content)
    voxels = np.zeros(scan.grid.shape, np.float32)
    inside = np.subtract(scan.voxels[box], np.float32(dark), out=voxels[box])
    inside *= np.float32(_BRIGHT_LEVEL / (bright - dark) if bright > dark else 0)
    np.clip(inside, 1e-4, 1, out=inside)  # the darkest content stays apart from the padding
    if is_content is not None:
        inside *= is_content
    return scan.with_voxels(voxels)


def zero_level(scan: Scan) -> float:
    """Return the intensity that `normalized` takes for no signal."""
    return _intensity_range(scan.voxels, *_content(scan.voxels))[0]


def _content(voxels: np.ndarray) -> tuple[float | None, Box, np.ndarray | None]:
    """Return the padding's value, a box around all else, and where that box has content; None if everywhere."""
    whole = make_box((0, 0, 0), voxels.shape)
    if (padding := padding_value(voxels)) is None:
        return None, whole, None
    is_content = voxels != padding
    box = bounding_box(is_content) or whole
    return padding, box, is_content[box]


def _intensity_range(
    voxels: np.ndarray, padding: float | None, box: Box, is_content: np.ndarray | None
) -> tuple[float, float]:
    content = voxels[box][is_content] if is_content is not None else voxels.ravel()
    if not content.size:
        return 0.0, 0.0
    sample = content[:: max(1, content.size // _SAMPLE_VOXELS) | 1]
    dark, bright = np.percentile(sample, [_DARK_PERCENTILE, _BRIGHT_PERCENTILE]).tolist()
    # The padding is the zero of the scale, unless it lies among the content's values or far below them.
    if padding is not None and 0 < dark - padding <= max(2 * (bright - dark), dark if padding == 0 else 0):
        dark = padding
    return (dark, bright) if bright > dark else (float(voxels.min()), float(voxels.max()))
