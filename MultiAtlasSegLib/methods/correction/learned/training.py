"""Training the corrector on a library, in steps that the cache keeps."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.progress import InnerProgress, Progress
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.methods.correction.learned.augmentation import augmented
from MultiAtlasSegLib.methods.correction.learned.boundary import Boundary
from MultiAtlasSegLib.methods.correction.learned.calibration import volume_factors
from MultiAtlasSegLib.methods.correction.learned.corrector import (
    Examples,
    draw_examples,
    gained_voxels,
    moved_voxels,
    train_corrector,
)

_VERSION = 5
_SMALL_LIBRARY, _GROWTH = 8, 1.25
_MOST_TRAINING_ATLASES, _MOST_AUGMENTED_ATLASES = 100, 25
_MOST_EXAMPLES = 2_000_000
_PLAIN, _AUGMENTED = "plain/", "augmented/"


def is_trained(job: Job) -> bool:
    return Cache().get("corrector", _VERSION, _uncorrected(job).key) is not None


def trained(job: Job, progress: Progress, *, augment: bool) -> Mapping[str, np.ndarray]:
    """Return the arrays of the job's `Ensemble`, and its `volume_factors` by code. They are learned at first use."""
    job = _uncorrected(job)

    def build() -> Mapping[str, np.ndarray]:
        examples = library_examples(job, progress.part(0, 0.85), augment=augment)
        return fitted(examples, job, progress.part(0.85, 1, "Training the corrector: fitting"))

    return Cache().fetch("corrector", _VERSION, job.key, build, progress)


def fused_atlases(ids: Sequence[str]) -> Sequence[str]:
    """Return the atlases from which the training images are labelled: the first four fifths of a library, or more.

    Their number grows in steps, so that most atlases that are added leave the other atlases' examples as they are.
    """
    count = _SMALL_LIBRARY
    while (more := int(np.ceil(count * _GROWTH))) <= len(ids):
        count = more
    return ids[:count]


def library_examples(job: Job, progress: Progress, *, augment: bool) -> dict[str, list[Examples]]:
    """Label each atlas from others, and return its examples: of its own image, then of any augmented copy."""
    job = _uncorrected(job)
    library, fused = job.library, fused_atlases(job.library.ids)
    stride = -(-len(fused) // _MOST_TRAINING_ATLASES)
    names, usual = library.ids[::stride], len(fused[::stride])
    every = max(2, -(-usual // _MOST_AUGMENTED_ATLASES))
    count = _MOST_EXAMPLES // (usual + augment * usual // every)
    shared = [library.subset(only=fused).content_hash, job.settings.cache_key(), list(job.structures), count]
    progress.note(
        f"Training the corrector, once for these atlases and settings: that labels {len(names)} atlases from the "
        "others. It can be cancelled, and goes on where it stopped."
    )
    examples: dict[str, list[Examples]] = {}
    for number, name in enumerate(names):
        stage = f"Training the corrector: atlas {number + 1} of {len(names)}"
        step = progress.part(number / len(names), (number + 1) / len(names), stage)
        copies = (_PLAIN, _AUGMENTED) if augment and number % every == 0 else (_PLAIN,)
        untraced = sorted({*library.tracing(job.backend).abstains_on(name), *library.table.ignored_codes})
        key = [shared, name, library.atlas_hash(name), number, copies, untraced]
        draw = partial(_examples, job, name, step, copies=copies, untraced=untraced, count=count, seed=number)
        stored = Cache().fetch("corrector-examples", _VERSION, key, draw, step)
        examples[name] = [
            {field.removeprefix(copy): array for field, array in stored.items() if field.startswith(copy)}
            for copy in copies
        ]
    return examples


def fitted(
    examples: Mapping[str, Sequence[Examples]], job: Job, progress: Progress, *, seed: int = 0
) -> Mapping[str, np.ndarray]:
    """Fit the networks to `library_examples`, then the volume factors to what they make of atlases unseen."""
    library, table = job.library, job.library.table
    by_atlas, count = list(examples.values()), table.code_count
    ensemble, unseen = train_corrector(by_atlas, code_count=count, seed=seed, backend=job.backend, progress=progress)
    measured = [
        (own["fused_voxels"] + gained_voxels(own, log_odds, count, table.ignored_codes)) * own["voxel_mm3"]
        for (own, *_), log_odds in zip(by_atlas, unseen, strict=True)
    ]
    true = np.array([library.summary(name).volumes_mm3 for name in examples])
    return {**ensemble.arrays, "volume_factors": volume_factors(np.array(measured), true, table.mirror_codes())}


def _uncorrected(job: Job) -> Job:
    """Return the job whose errors are learned. Whether volumes are calibrated changes nothing that is learned."""
    return job.with_values({"correction.method": "none", "correction.calibrate_volumes": True})


def _examples(
    job: Job, name: str, progress: Progress, *, copies: Sequence[str], untraced: Sequence[int], count: int, seed: int
) -> Examples:
    library, table, inner = job.library, job.library.table, InnerProgress(progress)
    later = [other for other in library.ids[len(fused_atlases(library.ids)) :] if other != name]
    arrays: dict[str, np.ndarray] = {}
    for number, copy in enumerate(copies):
        # A copy is registered anew: how a registration is misled by weak contrast is much of what it teaches.
        alter = partial(augmented, seed=seed) if copy == _AUGMENTED else None
        step = inner.part(number / len(copies), (number + 1) / len(copies))
        labelling = job.labeller.label_held_out(job, name, step, without=later, alter=alter)
        subject, atlases, fused = labelling.subject, labelling.atlases, labelling.fused
        truth = on_grid(library.load(name).labels, subject.scan.grid, job.backend).voxels
        is_counted = ~np.isin(truth, table.ignored_codes)
        boundary = Boundary(subject.scan, atlases, fused, table, mirrored=subject.is_mirrored, backend=job.backend)
        drawn = draw_examples(boundary, truth, count=count, untraced=untraced, seed=2 * seed + (copy == _AUGMENTED))
        ceded = boundary.priors * is_counted.ravel()[boundary.voxels]
        voxels = np.bincount(fused.labels[is_counted], minlength=table.code_count)
        voxels = voxels + moved_voxels(boundary.winners, boundary.rivals, ceded, table.code_count)
        sizes = {"fused_voxels": voxels, "voxel_mm3": np.array([subject.scan.grid.voxel_volume_mm3])}
        arrays |= {copy + field: array for field, array in {**drawn, **sizes}.items()}
    return arrays
