"""The optional outputs that show each registration.

transforms/ID.h5, and for a registration that offers it transforms/inverse/ID.h5, lead from the scan's file to the
atlas's file and back. warped_atlases/ holds images/ and labels/.
Mirrored atlases go to a folder mirrored/ inside either.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from MultiAtlasSegLib.atlases.mirroring import REFLECTION
from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.fields import inverse_transform
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.methods.registry import chosen_methods
from MultiAtlasSegLib.pipeline.sections import OutputOptions


def log_registrations(scan: Scan, atlases: Sequence[WarpedAtlas], job: Job) -> None:
    """Add to the log's files what `output.transforms` and `output.warped_atlases` ask for. `scan` is the input."""
    output, files = job.settings.options(OutputOptions), job.log.files
    for atlas in atlases:
        transform, side = atlas.scan_to_atlas, "mirrored/" if atlas.mirrored else ""
        to_file = replace(transform, affine=REFLECTION @ transform.affine) if atlas.mirrored else transform
        saved = _Registration(atlas.id, atlas.mirrored, to_file, scan.grid, atlas.image.grid, job)
        if output.transforms:
            files[f"transforms/{side}{atlas.id}.h5"] = saved.write_transform
            if chosen_methods(job.settings).registration.offers_inverse:
                files[f"transforms/{side}inverse/{atlas.id}.h5"] = saved.write_inverse
        if output.warped_atlases:
            files[f"warped_atlases/{side}images/{atlas.id}.nii.gz"] = saved.write_image
            files[f"warped_atlases/{side}labels/{atlas.id}.nii.gz"] = saved.write_labels


@dataclass(frozen=True, eq=False)
class _Registration:
    """`scan_to_file` leads into the library's own atlas: for a mirrored one, it includes the reflection."""

    id: str
    mirrored: bool
    scan_to_file: Transform
    input_grid: Grid
    working_grid: Grid
    job: Job

    def write_transform(self, path: Path) -> None:
        self._write(self.scan_to_file, path, self.input_grid, self._file_grid())

    def write_inverse(self, path: Path) -> None:
        inverse = inverse_transform(self.scan_to_file, backend=self.job.backend)
        self._write(inverse, path, self._file_grid(), self.input_grid)

    def write_image(self, path: Path) -> None:
        backend = self.job.backend
        image = warp_scan(self.job.library.load(self.id).image, self._registered(), self.scan_to_file, backend=backend)
        write_volume(on_grid(image, self.input_grid, backend), path)

    def write_labels(self, path: Path) -> None:
        library, backend = self.job.library, self.job.backend
        warped = warp_labels(library.load(self.id).labels, self._registered(), self.scan_to_file, backend=backend)
        codes = on_grid(warped, self.input_grid, backend).voxels
        codes = library.table.mirror_codes()[codes] if self.mirrored else codes
        write_volume(LabelMap(library.table.decode(codes), self.input_grid), path)

    def _registered(self) -> Grid:
        """Return the part of the input's grid that was registered. Beyond it, the transform is only a guess."""
        box = self.input_grid.box_around(self.working_grid.corners)
        return self.input_grid if box is None else self.input_grid.cropped(box)

    def _file_grid(self) -> Grid:
        files = self.job.library.atlas_files(self.id)
        return read_scan(files.image, series=files.series, progress=Progress()).grid

    @staticmethod
    def _write(transform: Transform, path: Path, reference: Grid, moving: Grid) -> None:
        from MultiAtlasSegLib.io.transforms import write_transform  # loads ITK, which most runs do without

        write_transform(transform, path, reference=reference, moving=moving)
