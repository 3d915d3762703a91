"""Draw the README's picture: two real scans, labelled by `default`. Their licences allow it to be published."""

from __future__ import annotations

from pathlib import Path

import nibabel
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from Benchmarks.data import HIPPOCAMPUS, data_folder, library_path, scan_ids, scan_path, truth
from MultiAtlasSegLib import Result, segment

PICTURE = Path(__file__).parents[1] / "docs/images/real_results.png"
SAGITTAL, CORONAL, AXIAL = range(3)
_FETUS, _DEEP_GREY = "ga30o", 6
_COLOURS = ("#ffd23f", "#3ab0ff", "#ff7f2a", "#b388ff", "#ff4d6d", "#3ddc84", "#2ee6d6", "#ffffff")


def draw_plane(axes: Axes, result: Result, labels: np.ndarray, axis: int, through: list[int], width_mm: float) -> None:
    """Draw `labels` on a square of the scan: in the slice across `axis` where the result has most of `through`."""
    images = [result.scan, result.labels, result.labels.with_voxels(labels)]
    upright = [nibabel.as_closest_canonical(image.to_nibabel()) for image in images]
    voxels, found, drawn = (np.moveaxis(np.asarray(image.dataobj), axis, 0) for image in upright)
    index = np.isin(found, through).sum(axis=(1, 2)).argmax()
    plane, ids = voxels[index].T, drawn[index].T
    brightest = 1.15 * np.percentile(plane[plane > 0], 99)
    axes.imshow(plane, "gray", vmin=0, vmax=brightest, origin="lower", interpolation="spline16")
    for label, colour in zip(result.table, _COLOURS, strict=False):
        if (ids == label.id).any():
            axes.contourf(ids == label.id, [0.5, 1], colors=colour, alpha=0.3)
            axes.contour(ids == label.id, [0.5], colors=colour, linewidths=0.7)
    points, spacing_mm = np.argwhere(found[index]), np.delete(upright[0].header.get_zooms(), axis)
    centre, reach = (points.min(axis=0) + points.max(axis=0)) / 2, width_mm / 2 / spacing_mm
    across, up = zip(centre + reach, centre - reach, strict=True)
    axes.set(xlim=across, ylim=up[::-1], aspect=spacing_mm[1] / spacing_mm[0])
    axes.set_axis_off()


def main() -> None:
    fetal, crop_id = data_folder() / "fetal", scan_ids(HIPPOCAMPUS)[0]
    fetus = segment(fetal / "images" / f"{_FETUS}.nii.gz", fetal, exclude=[_FETUS], threads=1)
    crop = segment(scan_path(crop_id, HIPPOCAMPUS), library_path(HIPPOCAMPUS), threads=1)
    print(f"The quality check: {fetus.status} for the fetal brain, {crop.status} for the hippocampus")

    figure = Figure(figsize=(12, 3.3), facecolor="black")
    row = figure.subplots(1, 4, gridspec_kw={"left": 0, "right": 1, "bottom": 0, "top": 0.89, "wspace": 0.02})
    brain, hippocampus = (AXIAL, [_DEEP_GREY], 105), (SAGITTAL, [label.id for label in crop.table], 52)
    panels = {
        "A fetal brain, T2": (fetus, np.zeros_like(fetus.labels.voxels), *brain),
        "labelled by MultiAtlasSeg": (fetus, fetus.labels.voxels, *brain),
        "A hippocampus, T1, as traced": (crop, truth(crop_id, HIPPOCAMPUS), *hippocampus),
        "and by MultiAtlasSeg": (crop, crop.labels.voxels, *hippocampus),
    }
    for axes, (title, panel) in zip(row, panels.items(), strict=True):
        draw_plane(axes, *panel)
        axes.set_title(title, color="white")
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
