"""The learned correction of the fusion's systematic errors, and its training on the library."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.options import option
from MultiAtlasSegLib.core.progress import InnerProgress, Progress
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.methods.base import Correction
from MultiAtlasSegLib.methods.correction.learned.augmentation import augmented
from MultiAtlasSegLib.methods.correction.learned.boundary import Boundary
from MultiAtlasSegLib.methods.correction.learned.corrector import Examples, corrected, draw_examples, train_corrector
from MultiAtlasSegLib.methods.correction.learned.network import Network
from MultiAtlasSegLib.methods.fusion.ambiguous import smooth_ambiguous_voxels

_VERSION = 2
_FEWEST_ATLASES = 3  # so that each is labelled by a fusion of others
_MOST_TRAINING_ATLASES, _MOST_AUGMENTED_ATLASES = 100, 25
_MOST_EXAMPLES = 3_000_000
_SMOOTHING_VOXELS = 0.5  # the network decides each voxel alone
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
        "Labels at boundaries were then corrected by a small neural network, trained on the errors of the same method"
        " when atlases were labelled from the others [corrector]."
    )
    citations = (_CORRECTOR,)

    altered_copies: bool = option(
        True, "Also train on atlases given blotches, weak contrast and blur, for scans unlike them. It takes longer."
    )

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
        is_ready = self.obstacle(job) or Cache().get("corrector", _VERSION, _uncorrected(job).key) is not None
        return 0.0 if is_ready else 0.8

    def plan(self, subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
        self.train(job, progress)
        return subject, job

    def train(self, job: Job, progress: Progress) -> str | None:
        if self.obstacle(job):
            return None
        _network(job, progress, augment=self.altered_copies)
        return "the corrector"

    def correct(
        self, subject: Subject, atlases: Sequence[WarpedAtlas], fused: Fused, job: Job, progress: Progress
    ) -> Fused:
        network = _network(job, progress.part(0, 0.5), augment=self.altered_copies)
        step = progress.part(0.5, 1, "Correcting boundaries")
        boundary = Boundary(
            subject.scan, atlases, fused, job.library.table, mirrored=subject.is_mirrored, backend=job.backend
        )
        fused = corrected(fused, boundary, network, backend=job.backend, progress=step)
        return smooth_ambiguous_voxels(
            fused, sigma_voxels=_SMOOTHING_VOXELS, size_exponent=0, spacing_mm=subject.scan.grid.spacing_mm
        )


def _uncorrected(job: Job) -> Job:
    """Return the job whose errors are learned."""
    return job.with_values({"correction.method": "none"})


def _network(job: Job, progress: Progress, *, augment: bool) -> Network:
    job = _uncorrected(job)
    key, trials = job.key, [(name, False) for name in _spread(job.library.ids, _MOST_TRAINING_ATLASES)]
    if augment:
        trials += [(name, True) for name in _spread(job.library.ids, _MOST_AUGMENTED_ATLASES)]

    def build() -> Examples:
        progress.note(
            f"Training the corrector, once for these atlases and settings: that labels {len(trials)} atlas images from "
            "the other atlases. It can be cancelled, and goes on where it stopped."
        )
        examples = []
        for done, (name, is_augmented) in enumerate(trials):
            stage = f"Training the corrector: image {done + 1} of {len(trials)}"
            step = progress.part(0.9 * done / len(trials), 0.9 * (done + 1) / len(trials), stage)
            draw = partial(_examples, job, name, step, is_augmented=is_augmented, count=_MOST_EXAMPLES // len(trials))
            examples.append(Cache().fetch("corrector-examples", _VERSION, [key, name, is_augmented], draw, step))
        step = progress.part(0.9, 1, "Training the corrector: fitting")
        return train_corrector(examples, code_count=job.library.table.code_count, progress=step).arrays

    return Network(Cache().fetch("corrector", _VERSION, key, build, progress))


def _spread(ids: Sequence[str], most: int) -> Sequence[str]:
    return ids[:: -(-len(ids) // most)]


def _examples(job: Job, atlas_id: str, progress: Progress, *, is_augmented: bool, count: int) -> Examples:
    augment = partial(augmented, seed=job.library.ids.index(atlas_id)) if is_augmented else None
    labelling = job.labeller.label_held_out(job, atlas_id, InnerProgress(progress), augment=augment)
    scan = labelling.subject.scan
    boundary = Boundary(scan, labelling.atlases, labelling.fused, job.library.table, backend=job.backend)
    truth = on_grid(job.library.load(atlas_id).labels, scan.grid, job.backend)
    return draw_examples(
        boundary, truth.voxels, count=count, untraced=job.library.tracing(job.backend).abstains_on(atlas_id)
    )
