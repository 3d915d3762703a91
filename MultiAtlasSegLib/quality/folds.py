"""Whether the registrations fold."""

from collections.abc import Iterator, Sequence

import numpy as np

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.transforms import Transform

_FOLD_SAMPLES, _ALL_FOLD_SAMPLES = 8_000, 32_000  # for one registration, and for all
_FAILING_FOLDS, _DOUBTFUL_FOLDS = 0.05, 0.005


def folded_share(transform: Transform, points: np.ndarray) -> float:
    """Return the share of some world points, of shape (n, 3), at which a transform turns space inside out."""
    field = transform.displacement
    if field is None or min(field.grid.shape) < 3 or not len(points):
        return 0.0
    _, ny, nz = field.grid.shape
    strides = np.array([ny * nz, nz, 1])
    indices = field.grid.to_index(points[:: len(points) // _FOLD_SAMPLES + 1])
    control = np.clip(np.rint(indices).astype(int), 1, np.array(field.grid.shape) - 2) @ strides
    vectors, axes = field.vectors_mm.reshape(3, -1), field.grid.index2world[:3, :3]
    a, b, c = (axes[:, n] + (vectors[:, control + s] - vectors[:, control - s]).T / 2 for n, s in enumerate(strides))
    return float(np.mean((np.cross(a, b) * c).sum(axis=1) / np.linalg.det(axes) <= 0))


def fold_findings(atlases: Sequence[WarpedAtlas], points: np.ndarray, measures: dict[str, float]) -> Iterator[Finding]:
    """Judge the share of the labelled world `points` at which the registrations fold."""
    points = points[:: len(points) * len(atlases) // _ALL_FOLD_SAMPLES + 1]
    shares = [folded_share(atlas.scan_to_atlas, points) for atlas in atlases]
    mean = measures["folded_share"] = float(np.mean(shares))
    if mean > _DOUBTFUL_FOLDS:
        yield Finding(
            "fail" if mean > _FAILING_FOLDS else "warn",
            "folds",
            f"the registrations fold in {mean:.1%} of the labelled volume, most of all that of atlas "
            f"{atlases[int(np.argmax(shares))].id}. Smooth the deformation more, or use another registration.method.",
        )
