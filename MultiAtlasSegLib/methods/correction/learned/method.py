"""The learned correction of the fusion's systematic errors, and its training on the library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.options import option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.methods.base import Correction
from MultiAtlasSegLib.methods.correction.learned.boundary import Boundary
from MultiAtlasSegLib.methods.correction.learned.corrector import corrected
from MultiAtlasSegLib.methods.correction.learned.ensemble import Ensemble
from MultiAtlasSegLib.methods.correction.learned.training import is_trained, trained

_FEWEST_ATLASES = 3  # so that each is labelled by a fusion of others
_CALIBRATION_SENTENCE = (
    " Soft volumes were calibrated by one factor a structure, estimated from those atlases' own labels and the same for"
    " every scan."
)
_CORRECTOR = Citation(
    "corrector",
    "Wang et al. 2011",
    "Wang H, Das SR, Suh JW, et al. A learning-based wrapper method to correct systematic errors in automatic image "
    "segmentation: consistently improved performance in hippocampus, cortex and brain segmentation. NeuroImage "
    "55(3):968-985, 2011.",
)


@dataclass(frozen=True)
class LearnedCorrection(Correction):
    name, section = "learned", "correction"
    sentence = (
        "Labels at boundaries were then corrected by small neural networks, trained on the errors of the same method"
        " when atlases were labelled from the others [corrector]."
    )
    citations = (_CORRECTOR,)

    altered_copies: bool = option(
        True, "Also train on atlases given blotches, weak contrast and blur, for scans unlike them. It takes longer."
    )
    calibrate_volumes: bool = option(True, "Scale each soft volume by a factor that removes its bias on the atlases.")

    @classmethod
    def describe(cls, settings: Mapping[str, Any], details: Mapping[str, Any]) -> str:
        return cls.sentence + (_CALIBRATION_SENTENCE if "volume_factors" in details else "")

    @property
    def learns(self) -> bool:
        return True

    def obstacle(self, job: Job) -> str | None:
        if len(job.library) < _FEWEST_ATLASES:
            return f"it needs {_FEWEST_ATLASES} atlases to learn from, and {len(job.library)} are in use"
        if job.atlases.synthesised:
            return "it learns from the atlases' intensities, and the scan has another contrast"
        return None

    def planning_share(self, job: Job) -> float:
        return 0.0 if self.obstacle(job) or is_trained(job) else 0.8

    def plan(self, subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
        self.train(job, progress)
        return subject, job

    def train(self, job: Job, progress: Progress) -> str | None:
        if self.obstacle(job):
            return None
        trained(job, progress, augment=self.altered_copies)
        return "the corrector"

    def volume_factors(self, job: Job) -> np.ndarray | None:
        if self.obstacle(job) or not self.calibrate_volumes:
            return None
        return trained(job, Progress(), augment=self.altered_copies)["volume_factors"]

    def correct(
        self, subject: Subject, atlases: Sequence[WarpedAtlas], fused: Fused, job: Job, progress: Progress
    ) -> Fused:
        ensemble = Ensemble(trained(job, progress.part(0, 0.5), augment=self.altered_copies))
        if (factors := self.volume_factors(job)) is not None:
            table = job.library.table
            codes = job.structures or range(1, table.code_count)
            by_id = {str(table.by_code(code).id): round(float(factors[code]), 5) for code in codes}
            job.log.details[self.section] = {"volume_factors": by_id}
        step = progress.part(0.5, 1, "Correcting boundaries")
        boundary = Boundary(
            subject.scan, atlases, fused, job.library.table, mirrored=subject.is_mirrored, backend=job.backend
        )
        return corrected(fused, boundary, ensemble, backend=job.backend, progress=step)
