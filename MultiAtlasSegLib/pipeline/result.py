"""What a run returns, and the files that it becomes."""

import os
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.rows import Rows
from MultiAtlasSegLib.io.atomic import check_output_folder, staged_outputs
from MultiAtlasSegLib.io.files import warn
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.io.versions import write_json
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.statistics import RegionStatistics
from MultiAtlasSegLib.measures.tables import table_writers
from MultiAtlasSegLib.measures.totals import TotalVolume, total_rows
from MultiAtlasSegLib.measures.volumes import Structure
from MultiAtlasSegLib.methods.registry import all_methods
from MultiAtlasSegLib.pipeline.probabilities import Probability
from MultiAtlasSegLib.pipeline.stored_result import (
    AUTOMATIC_NAME,
    CHANGED,
    RECORD_NAME,
    REVIEW_NAME,
    StoredResult,
    relative_path,
)

# Every name that a result may have. A new result replaces or removes them all, so that two are never mixed.
OUTPUT_NAMES = (
    "labels.nii.gz",
    "labels.seg.nrrd",
    "confidence.nii.gz",
    "volumes.csv",
    "report.html",
    "brain_mask.nii.gz",
    "corrected.nii.gz",
    "tissues.nii.gz",
    "tissue_volumes.csv",
    "common_space",
    "transforms",
    "warped_atlases",
    "labels.seg.dcm",
    "totals.csv",
    "statistics.csv",
    "probabilities",
    "intracranial_mask.nii.gz",
    AUTOMATIC_NAME,
    REVIEW_NAME,
    *(name for method in all_methods() for name in method.outputs),
    RECORD_NAME,
)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A labelled scan. All images lie on the scan's own grid, and `labels` holds the library's own ids.

    `images` has `brain_mask`, `corrected` and `tissues` where those stages ran. `record` is run.json's content.
    """

    scan: Scan
    labels: LabelMap
    confidence: Scan
    table: LabelTable
    structures: Rows[Structure]
    findings: Sequence[Finding]
    images: Mapping[str, Scan | LabelMap]
    record: dict[str, Any]
    _files: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)
    _inputs: Sequence[Path] = ()
    _dicom_seg: Callable[[LabelMap, LabelTable, Path], None] | None = None
    _sources: Mapping[str, Path] = field(default_factory=dict)
    _probabilities: Mapping[int, Probability] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Result of {len(self.structures)} structures, quality {self.status}>"

    def _repr_html_(self) -> str:
        from MultiAtlasSegLib.report.notebook import notebook_view

        return notebook_view(self.scan, self.labels, self.table, self.record)

    @property
    def status(self) -> str:
        """The quality check's verdict: `ok`, `warn` or `fail`."""
        return str(self.record["quality"]["status"])

    @property
    def totals(self) -> Rows[TotalVolume]:
        """The rows of totals.csv."""
        return Rows(TotalVolume, (TotalVolume(*row) for row in total_rows(self.record, self.table)))

    @property
    def statistics(self) -> Rows[RegionStatistics]:
        """The rows of statistics.csv, for the images given as `measure`."""
        return Rows(RegionStatistics, (RegionStatistics(**row) for row in self.record["statistics"]))

    def probability(self, structure: str | int) -> Scan:
        """Return a structure's probability in each voxel, from 0 to 1.

        Args:
            structure: The name or id of one that the setting `output.probabilities` names.
        """
        label = self.table.find(structure)
        if label.id not in self._probabilities:
            raise SettingsError(f"the probabilities of {label.name} were not kept. Name it in output.probabilities.")
        return self._probabilities[label.id].image()

    def write(
        self,
        folder: str | os.PathLike[str],
        *,
        names: Callable[[str], str] = str,
        progress: Progress | None = None,
        keep_corrections: bool = True,
    ) -> None:
        """Write all outputs, or none.

        Args:
            folder: Made if need be. An earlier result in it is replaced; other files are left alone.
            names: Renames the outputs. It takes a standard name, such as `labels.nii.gz`.
            progress: Receives progress, and can cancel the writing.
            keep_corrections: First copy an earlier result to `changed/` in the folder, if its labels were corrected.
        """
        given, progress, start = progress, progress or Progress(), time.perf_counter()
        writers = self._writers()
        owned = [names(name) for name in OUTPUT_NAMES]
        check_output_folder(folder, names=owned, inputs=self._inputs)
        with staged_outputs(folder, owned=owned, marker=names(RECORD_NAME), progress=progress) as staging:
            earlier = StoredResult(Path(folder), names)
            if keep_corrections and earlier.holds_correction():
                place = earlier.copy_aside(Path(folder) / CHANGED / "result")
                warn(given, f"the earlier result's labels had been corrected. All of it is now in {place}.")

            def write_one(name: str) -> None:
                top, *rest = name.split("/")
                writers[name](staging.joinpath(names(top), *rest))

            Backend(threads=self.record["threads"]).map(write_one, list(writers), progress)
            shutil.copyfile(staging / names("labels.nii.gz"), staging / names(AUTOMATIC_NAME))
            written = {
                "stage_seconds": {**self.record["stage_seconds"], "write": round(time.perf_counter() - start, 3)},
                "outputs": sorted({names(name.split("/")[0]) for name in [*writers, AUTOMATIC_NAME, RECORD_NAME]}),
                "label_files": StoredResult(staging, names).label_file_hashes(),
                "sources": {role: relative_path(path, Path(folder)) for role, path in self._sources.items()},
            }
            write_json(staging / names(RECORD_NAME), self.record | written)

    def _writers(self) -> dict[str, Callable[[Path], None]]:
        images = {"confidence": self.confidence, "labels": self.labels, **self.images}
        return {
            **({"report.html": self._write_report} if self.record["settings"]["output"]["report"] else {}),
            **{f"{name}.nii.gz": partial(write_volume, image) for name, image in images.items()},
            "labels.seg.nrrd": partial(write_segmentation, self.labels, self.table),
            **({"labels.seg.dcm": partial(self._dicom_seg, self.labels, self.table)} if self._dicom_seg else {}),
            **table_writers(self.record),
            **self._files,
        }

    def _write_report(self, path: Path) -> None:
        from MultiAtlasSegLib.report.scan import scan_report

        write_text(path, scan_report(self.scan, self.labels, self.confidence, self.table, self.record))
