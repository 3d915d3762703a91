"""Pictures of planes through a labelled scan. Planes follow the world's axes, however the scan is stored or tilted."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from MultiAtlasSegLib.core.images import LabelMap, Scan, Volume
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear

_SAMPLED_VOXELS = 200_000
_MARGIN = 1.2  # the field of view over the labels' extent
_FEWEST_VOXELS_ACROSS = 32
_PIXELS_A_VOXEL, _FEWEST_PIXELS, _MOST_PIXELS = 2, 200, 360
_WINDOW_PERCENTILES = (0.5, 99.7)
_FILL_ALPHA, _OUTLINE_ALPHA = 70, 255
_THUMBNAIL_PIXELS, _GAP_PIXELS = 112, 4
DOUBT_COLOURS = (
    (255, 235, 90, 0),
    (255, 190, 40, 170),
    (235, 50, 40, 235),
    (170, 0, 150, 255),
)  # at 1, 0.75, 0.5, 0.25


@dataclass(frozen=True)
class View:
    """World axes that run across and down a picture, both decreasing, and the letters at its left, right and top."""

    name: str
    normal: int
    across: int
    down: int
    letters: str
    telling_share: float = 0.5  # where to cut, if only once


# As radiologists and Slicer show them: the subject's right is on the picture's left.
VIEWS = (
    View("axial", 2, 0, 1, "RLA"),
    View("coronal", 1, 0, 2, "RLS"),
    View("sagittal", 0, 1, 2, "APS", telling_share=0.3),  # the midline runs between paired structures
)


class Planes:
    """Cuts square planes of one scale, centred on the labels. With no labels it shows the whole scan."""

    def __init__(self, scan: Scan, labels: LabelMap, table: LabelTable) -> None:
        self._scan, self._labels, self._table = scan, labels, table
        self._order = -1 if scan.voxels.flags.f_contiguous else 1  # most files store the first axis fastest
        self._voxels = np.ascontiguousarray(scan.voxels.T if self._order < 0 else scan.voxels)
        grid = labels.grid
        inside = np.flatnonzero(labels.voxels != 0)
        if not inside.size:
            inside = np.linspace(0, grid.size - 1, min(grid.size, _SAMPLED_VOXELS)).astype(np.intp)
        inside = inside[:: max(1, inside.size // _SAMPLED_VOXELS)]
        self._points = grid.to_world(np.column_stack(np.unravel_index(inside, grid.shape)))
        low, high = self._points.min(axis=0), self._points.max(axis=0)
        self._centre = (low + high) / 2
        self._width_mm = max(
            _MARGIN * float((high - low).max() + grid.spacing_mm.min()), _FEWEST_VOXELS_ACROSS * grid.spacing_mm.min()
        )
        wanted = _PIXELS_A_VOXEL * self._width_mm / grid.spacing_mm.min()
        self.pixels = int(np.clip(wanted, _FEWEST_PIXELS, _MOST_PIXELS))
        self._window = self._intensity_window()

    def positions_mm(self, view: View, shares: Sequence[float]) -> list[float]:
        """Return the planes that leave these shares of the labelled voxels behind. Each passes through a label."""
        return [float(mm) for mm in np.quantile(self._points[:, view.normal], shares, method="nearest")]

    def indices(self, view: View, position_mm: float, pixels: int) -> np.ndarray:
        """Return each pixel's place in the scan, of shape (3, rows, columns)."""
        offsets = (0.5 - (np.arange(pixels) + 0.5) / pixels) * self._width_mm
        origin = self._centre.copy()
        origin[view.normal] = position_mm
        start, steps = self._scan.grid.to_index(origin)[:, None, None], self._scan.grid.world2index[:3, :, None, None]
        return np.asarray((start + steps[:, view.across] * offsets) + steps[:, view.down] * offsets[:, None])

    def grey(self, indices: np.ndarray) -> Image.Image:
        low, high = self._window
        values = np.nan_to_num(self._intensities(indices), nan=low)
        return Image.fromarray((np.clip((values - low) / (high - low), 0, 1) * 255).astype(np.uint8))

    def overlay(self, indices: np.ndarray) -> Image.Image:
        """Return the labels as a faint fill inside a solid outline."""
        codes = self._table.encode(_nearest(self._labels, indices, outside=0))
        padded = np.pad(codes, 1, mode="edge")
        neighbours = (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])
        colours = np.array([(0, 0, 0, 0), *((*label.rgb, _FILL_ALPHA) for label in self._table)], np.uint8)[codes]
        colours[np.logical_or.reduce([codes != other for other in neighbours]) & (codes != 0), 3] = _OUTLINE_ALPHA
        return Image.fromarray(colours)

    def marked(self, picture: Image.Image, view: View, point_mm: Sequence[float]) -> Image.Image:
        """Return a picture with four ticks that point at a world point, and leave it in sight."""
        picture, reach = picture.copy(), picture.width / 16
        x, y = (
            (0.5 - (point_mm[axis] - self._centre[axis]) / self._width_mm) * picture.width - 0.5
            for axis in (view.across, view.down)
        )
        for colour, width in (("black", 4), ("yellow", 2)):
            for dx, dy in ((reach, 0), (-reach, 0), (0, reach), (0, -reach)):
                ImageDraw.Draw(picture).line((x + dx, y + dy, x + 2 * dx, y + 2 * dy), fill=colour, width=width)
        return picture

    def _intensities(self, indices: np.ndarray) -> np.ndarray:
        values = sample_linear(self._voxels, indices[:: self._order].reshape(3, -1).astype(np.float32), True)
        return np.where(_is_inside(self._scan, indices), values.reshape(indices.shape[1:]), np.nan)

    def _intensity_window(self) -> tuple[float, float]:
        planes = [self.indices(view, mm, 64) for view in VIEWS for mm in self.positions_mm(view, (0.25, 0.5, 0.75))]
        values = np.concatenate([self._intensities(plane).ravel() for plane in planes])
        values = values[np.isfinite(values)]
        low, high = map(float, np.percentile(values, _WINDOW_PERCENTILES)) if values.size else (0.0, 1.0)
        return low, high if high > low else low + max(abs(low), 1.0)


def doubt_overlay(confidence: Scan, indices: np.ndarray) -> Image.Image:
    """Return a layer that is clear where the confidence is 1, and hotter as it falls."""
    doubt = 1 - np.clip(np.nan_to_num(_nearest(confidence, indices, outside=1)), 0, 1)
    levels = np.arange(33) / 32
    colours = [np.interp(levels, np.arange(4) / 4, channel) for channel in zip(*DOUBT_COLOURS, strict=True)]
    return Image.fromarray(np.column_stack(colours).astype(np.uint8)[np.rint(doubt * 32).astype(int)])


def thumbnail(scan: Scan, labels: LabelMap, table: LabelTable) -> bytes:
    """Return the three central planes side by side, with their sides marked, as a JPEG of a few kilobytes."""
    cutter, size = Planes(scan, labels, table), _THUMBNAIL_PIXELS
    strip = Image.new("RGB", (len(VIEWS) * (size + _GAP_PIXELS) - _GAP_PIXELS, size), "white")
    for column, view in enumerate(VIEWS):
        indices = cutter.indices(view, cutter.positions_mm(view, [view.telling_share])[0], 2 * size)
        picture = Image.alpha_composite(cutter.grey(indices).convert("RGBA"), cutter.overlay(indices))
        picture = picture.convert("RGB").reduce(2)
        for letter, left in zip(view.letters[:2], (2, size - 9), strict=True):
            ImageDraw.Draw(picture).text((left, size - 13), letter, fill="white", stroke_width=1, stroke_fill="black")
        strip.paste(picture, (column * (size + _GAP_PIXELS), 0))
    return encoded(strip, "jpeg", quality=70)


def encoded(image: Image.Image, kind: str, **options: int) -> bytes:
    content = io.BytesIO()
    image.save(content, kind, **options)
    return content.getvalue()


def _is_inside(volume: Volume, indices: np.ndarray) -> np.ndarray:
    return np.asarray(((indices >= -0.5) & (indices < np.reshape(volume.grid.shape, (3, 1, 1)) - 0.5)).all(axis=0))


def _nearest(volume: Volume, indices: np.ndarray, *, outside: int) -> np.ndarray:
    nearest = np.clip(np.rint(indices).astype(np.intp), 0, np.reshape(volume.grid.shape, (3, 1, 1)) - 1)
    return np.where(_is_inside(volume, indices), volume.voxels[tuple(nearest)], outside)
