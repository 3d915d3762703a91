"""An atlas between its affine alignment and its deformable registration."""

from dataclasses import dataclass

from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.pyramid import Pyramid


@dataclass(frozen=True, eq=False)
class Candidate:
    """An atlas with its affine `scan_to_atlas`, and the `similarity` that this reaches.

    `preview` is its image with voxels of about `preview_mm`, for a selection that tries a quick registration.
    """

    id: str
    mirrored: bool
    scan_to_atlas: Transform
    similarity: float
    preview: Pyramid
    preview_mm: float
