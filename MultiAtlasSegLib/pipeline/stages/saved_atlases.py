"""The optional outputs that show each registration."""

from __future__ import annotations

from collections.abc import Sequence

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.pipeline.job import Job


def log_registrations(scan: Scan, atlases: Sequence[WarpedAtlas], job: Job) -> None:
    """Add to the log's files what `output.transforms` and `output.warped_atlases` ask for. `scan` is the input."""
