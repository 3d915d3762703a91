"""Whether a mask or a skull stripping has cut into the anatomy.

The registration hides this: it shrinks the atlases onto what is left. So the evidence is taken before it. A cut all
around bares inner tissue at the surface, and a cut on one side leaves blank where the affine alignment expects anatomy.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from MultiAtlasSegLib.context import Finding, Job, Subject
from MultiAtlasSegLib.core.grid import length_scale
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.kernels.smoothing import box_mean
from MultiAtlasSegLib.quality.evidence import AlignedAtlas, place, structures_finding

_RAYS = 1_200  # along each axis
_LEAST_RAYS = 200
_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_LAYERS_IN_SIZE = 110  # a layer is about 1 mm thick in an adult brain
_COMPARED_LAYERS, _DEEPEST_LAYER, _LEAST_LAYERS = 6, 10, 2
_BETTER_SHARE, _LEAST_GAIN = 0.65, 0.04  # of the mismatch at the atlases' own surface; and in ranks
_SLACK = 0.03  # of the anatomy's size: what an affine alignment misses the outline by
_LEAST_LOST, _LEAST_LOST_OF_ONE = 0.015, 0.2
_OUTER_SHARE = 0.05  # of a structure, near the cut
_ADVICE = "If the scan was stripped or masked, do that less tightly, or give the scan as it was before."


def surface_profile(scan: Scan, depths_mm: np.ndarray) -> np.ndarray | None:
    """Return quantiles of the intensity, as ranks from 0 to 1, at some depths below a stripped scan's surface.

    Depths run along rays that enter from the six sides. The shape is (depths, quantiles); None without a surface.
    """
    samples, content = [], []
    for axis, spacing_mm in enumerate(scan.grid.spacing_mm):
        step = max(1, round(np.sqrt(scan.grid.size / scan.grid.shape[axis] / _RAYS)))
        rays = np.moveaxis(scan.voxels, axis, -1)[::step, ::step].reshape(-1, scan.grid.shape[axis])
        content.append(rays[rays > 0][::3])
        for way in (rays, rays[:, ::-1]):
            entry = (way > 0).argmax(axis=1)
            places = entry[entry > 0, None] + np.rint(depths_mm / spacing_mm).astype(int)
            samples.append(np.take_along_axis(way[entry > 0], places.clip(max=way.shape[1] - 1), axis=1))
    values = np.concatenate(samples)
    values = values[values[:, -1] > 0]
    if len(values) < _LEAST_RAYS:
        return None
    ordered = np.sort(np.concatenate(content))
    return np.asarray(np.searchsorted(ordered, np.quantile(values, _QUANTILES, axis=0).T) / len(ordered))


def stripping_findings(
    subject: Subject,
    labels: LabelMap,
    aligned: Sequence[AlignedAtlas],
    judged: np.ndarray,
    wanted: np.ndarray,
    job: Job,
) -> Iterator[Finding]:
    """Judge a whole subject in standard form. `labels` are the result's codes, on a part of its grid.

    `wanted` tells, by code, which structures may be named, and `judged` which are large enough to count alone.
    """
    scan, table, backend = subject.scan, job.library.table, job.backend
    size_mm = float(np.median([atlas.size_mm for atlas in aligned]))
    step = max(1, int(_SLACK * size_mm / scan.grid.spacing_mm.min()))
    steps = np.maximum(np.rint(step * scan.grid.spacing_mm.min() / scan.grid.spacing_mm).astype(int), 1)
    content = scan.voxels[:: steps[0], :: steps[1], :: steps[2]] > 0
    if content.all():
        return

    def cells(points: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.rint(scan.grid.to_index(points) / steps).astype(int).clip(0, np.array(content.shape) - 1).T)

    def finding(text: str, cut: np.ndarray, reach: int, lost: np.ndarray, points: np.ndarray) -> Iterator[Finding]:
        sample = labels.voxels[::step, ::step, ::step]
        codes = sample[sample != 0]
        is_near = (box_mean(cut, reach, backend) > 1e-5)[cells(labels.grid.to_world(np.argwhere(sample) * step))]
        shares = np.maximum(_shares(codes, is_near, table.code_count), lost)
        named = np.flatnonzero(wanted & (shares >= _OUTER_SHARE))
        if len(named):
            named = named[np.lexsort((-shares[named], -lost[named]))]
            yield structures_finding("warn", "over-stripped", f"{text} {_ADVICE}", named, table, place(points))

    is_blank = box_mean(content, 1, backend) < 1e-3
    missing = [is_blank[cells(atlas.points)] & atlas.is_covered for atlas in aligned]
    lost = np.min([_shares(a.codes, gone, table.code_count) for a, gone in zip(aligned, missing, strict=True)], axis=0)
    # A synthesised contrast is least true in the fluid at the surface.
    if not job.atlases.synthesised and (depth_mm := _stripped_depth_mm(scan, aligned, size_mm)):
        text = (
            f"the skull stripping or the mask cuts {depth_mm:.2g} mm or more deeper than in the atlases: inner "
            "tissue lies bare at the surface. The volumes of the outer structures are wrong: {}."
        )
        yield from finding(text, ~content, 1, lost, aligned[0].points[~content[cells(aligned[0].points)]])
    elif subject.mask_is_given:  # what the user left out is told as such
        return
    elif min(gone.mean() for gone in missing) >= _LEAST_LOST or (lost[judged] >= _LEAST_LOST_OF_ONE).any():
        cut = np.zeros(content.shape, bool)
        points = aligned[0].points[missing[0] & (lost[aligned[0].codes] > _LEAST_LOST)]
        cut[cells(points)] = True
        text = (
            "a part of the anatomy is blank, as if a skull stripping or a mask had removed it, or it lay outside "
            "the field of view before the scan was padded. That affects {}."
        )
        yield from finding(text, cut, 5, lost, points)


def _stripped_depth_mm(scan: Scan, aligned: Sequence[AlignedAtlas], size_mm: float) -> float:
    """Return the depth at which the atlases look as the scan's surface does; 0 if that is their own surface."""
    layer_mm = max(size_mm / _LAYERS_IN_SIZE, float(scan.grid.spacing_mm.min()))
    depths_mm = np.arange(_COMPARED_LAYERS + _DEEPEST_LAYER) * layer_mm
    if (own := surface_profile(scan, depths_mm)) is None:
        return 0.0
    found = []
    for atlas in aligned:
        theirs = surface_profile(atlas.image, depths_mm * length_scale(atlas.scan_to_atlas))
        if theirs is None:
            return 0.0
        mismatch = np.array(
            [np.abs(own[:_COMPARED_LAYERS] - theirs[n : n + _COMPARED_LAYERS]).mean() for n in range(_DEEPEST_LAYER)]
        )
        is_better = mismatch.min() < min(_BETTER_SHARE * mismatch[0], mismatch[0] - _LEAST_GAIN)
        found.append(mismatch.argmin() * is_better)
        if not found[0]:  # the best-fitting atlas sees nothing
            return 0.0
    layers = float(np.median(found))
    return layers * layer_mm if layers >= _LEAST_LAYERS else 0.0


def _shares(codes: np.ndarray, chosen: np.ndarray, code_count: int) -> np.ndarray:
    return np.bincount(codes, chosen, code_count) / np.maximum(np.bincount(codes, minlength=code_count), 1)
