"""Warping scans and label maps to another grid, through a transform or by world position."""

from collections.abc import Iterator

import numpy as np

from MultiAtlasSegLib.core.atlas import Atlas, Fused
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform, mix_components
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference import sampling
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input

_SLAB_VOXELS = 1 << 17  # coordinates are made a slab at a time, so that they stay in the processor's cache
_IDENTITY = Transform()
_LEAD = np.float32(1e-3)  # keeps a tie as the fusion settled it


def warp_scan(
    scan: Scan, grid: Grid, grid_to_scan: Transform = _IDENTITY, *, backend: Backend, extend: bool = False
) -> Scan:
    """Interpolate a scan linearly on a grid. Outside the scan: its nearest value if `extend`, else 0."""
    source, voxels = kernel_input(scan.voxels), np.empty(grid.shape, np.float32)
    for slab, coordinates in _coordinates(grid, grid_to_scan, scan.grid, backend):
        voxels[slab].reshape(-1)[:] = backend.kernel(sampling.sample_linear)(source, coordinates, extend)
    return Scan(voxels, grid)


def warp_labels(labels: LabelMap, grid: Grid, grid_to_labels: Transform = _IDENTITY, *, backend: Backend) -> LabelMap:
    """Give each voxel of a grid the code whose linearly interpolated indicator is largest; outside the map, 0."""
    if labels.voxels.dtype != np.uint16 and not 0 <= labels.voxels.min() <= labels.voxels.max() <= 0xFFFF:
        raise ValueError("only codes can be warped: encode the ids first")
    source, voxels = kernel_input(labels.voxels, np.uint16), np.empty(grid.shape, np.uint16)
    for slab, coordinates in _coordinates(grid, grid_to_labels, labels.grid, backend):
        voxels[slab].reshape(-1)[:] = backend.kernel(sampling.sample_labels)(source, coordinates)
    return LabelMap(voxels, grid)


def warp_atlas(atlas: Atlas, grid: Grid, grid_to_atlas: Transform, *, backend: Backend) -> Atlas:
    """Warp an atlas's channels, with their edges extended, and its labels. They share the making of coordinates."""
    scans = [kernel_input(scan.voxels) for scan in (atlas.image, atlas.second_channel) if scan]
    codes, labels = kernel_input(atlas.labels.voxels, np.uint16), np.empty(grid.shape, np.uint16)
    channels = [np.empty(grid.shape, np.float32) for _ in scans]
    for slab, coordinates in _coordinates(grid, grid_to_atlas, atlas.image.grid, backend):
        labels[slab].reshape(-1)[:] = backend.kernel(sampling.sample_labels)(codes, coordinates)
        for scan, channel in zip(scans, channels, strict=True):
            channel[slab].reshape(-1)[:] = backend.kernel(sampling.sample_linear)(scan, coordinates, True)
    image, *second = (Scan(channel, grid) for channel in channels)
    return Atlas(atlas.id, image, LabelMap(labels, grid), next(iter(second), None), mirrored=atlas.mirrored)


def resample_fused(fused: Fused, source: Grid, grid: Grid, *, backend: Backend) -> LabelMap:
    """Give each voxel of a grid the code whose interpolated share is largest; outside `source`, 0.

    The shares say where between two voxels a border lies, which the labels alone have lost. A voxel's label takes the
    larger of its two shares, also where the fusion chose against the vote.
    """
    larger, smaller = (pick(fused.confidence, fused.runner_up_share) for pick in (np.maximum, np.minimum))
    first, second = (kernel_input(codes, np.uint16) for codes in (fused.labels, fused.runner_up))
    votes = (first, kernel_input(larger + _LEAD), second, kernel_input(smaller))
    voxels = np.empty(grid.shape, np.uint16)
    for slab, coordinates in _coordinates(grid, _IDENTITY, source, backend):
        voxels[slab].reshape(-1)[:] = backend.kernel(sampling.sample_votes)(*votes, coordinates)
    return LabelMap(voxels, grid)


def resample_scan(scan: Scan, grid: Grid, *, backend: Backend) -> Scan:
    """Bring a scan to a grid by world position, extending its edges. It is smoothed first where the grid is coarser."""
    if scan.grid.matches(grid):
        return Scan(scan.voxels, grid)
    grid2scan = scan.grid.world2index @ grid.index2world
    shrinkage = np.linalg.norm(grid2scan[:3, :3], axis=1)
    sigma = 0.4 * np.sqrt(np.maximum(shrinkage**2 - 1, 0))
    voxels = gaussian(scan.voxels, sigma, backend) if sigma.max() > 0.2 else kernel_input(scan.voxels)
    return Scan(_sample_on(voxels, grid2scan, grid.shape, backend), grid)


def resample_field(field: DisplacementField, grid: Grid, *, backend: Backend) -> DisplacementField:
    """Interpolate a displacement field on another grid."""
    grid2field = field.grid.world2index @ grid.index2world
    return DisplacementField(
        np.stack([_sample_on(kernel_input(part), grid2field, grid.shape, backend) for part in field.vectors_mm]), grid
    )


def _coordinates(
    grid: Grid, transform: Transform, source: Grid, backend: Backend
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield slabs of `grid`, each with its voxels' continuous indices in `source`, of shape (3, n)."""
    world2source = source.world2index @ transform.affine
    field = transform.displacement
    shifts = kernel_input(mix_components(world2source, field.vectors_mm)) if field is not None else None
    nx, ny, nz = grid.shape
    planes = max(1, _SLAB_VOXELS // (ny * nz))
    for start in range(0, nx, planes):
        slab = slice(start, min(start + planes, nx))
        part = grid.cropped((slab, slice(0, ny), slice(0, nz)))
        matrix = world2source @ part.index2world
        part2field = field.grid.world2index @ part.index2world if field is not None else None
        if shifts is None or part2field is None:
            coordinates = backend.kernel(sampling.affine_coordinates)(matrix, *part.shape)
        elif lines := _lattice(part2field, part.shape):
            coordinates = backend.kernel(sampling.deformed_coordinates)(matrix, shifts, *lines)
        else:
            coordinates = backend.kernel(sampling.affine_coordinates)(matrix, *part.shape)
            for axis in range(3):
                coordinates[axis] += _sample_on(shifts[axis], part2field, part.shape, backend)
        yield slab, coordinates.reshape(3, -1)


def _lattice(matrix: np.ndarray, shape: tuple[int, int, int]) -> list[np.ndarray]:
    """Return where a matrix takes the indices along each axis; nothing if it mixes the axes."""
    steps = matrix.diagonal()[:3]
    if np.abs(matrix[:3, :3] - np.diag(steps)).max() >= 1e-7:
        return []
    return [(matrix[axis, 3] + steps[axis] * np.arange(shape[axis])).astype(np.float32) for axis in range(3)]


def _sample_on(volume: np.ndarray, matrix: np.ndarray, shape: tuple[int, int, int], backend: Backend) -> np.ndarray:
    if lines := _lattice(matrix, shape):
        return backend.kernel(sampling.sample_lattice)(volume, *lines)
    coordinates = backend.kernel(sampling.affine_coordinates)(matrix, *shape)
    return backend.kernel(sampling.sample_linear)(volume, coordinates.reshape(3, -1), True).reshape(shape)
