"""The learned correction of the fusion's systematic errors, and its training on the library."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.fusion.close_calls import settle_close_calls
from MultiAtlasSegLib.learning.boundary import Boundary
from MultiAtlasSegLib.learning.corrector import Examples, corrected, draw_examples, train_corrector
from MultiAtlasSegLib.learning.network import Network
from MultiAtlasSegLib.pipeline.job import Job, Subject
from MultiAtlasSegLib.pipeline.keys import labelling_key
from MultiAtlasSegLib.pipeline.settings import Settings

_VERSION = 1
_FEWEST_ATLASES = 3  # so that each is labelled by a fusion of others
_MOST_TRAINING_ATLASES, _MOST_ALTERED_ATLASES = 100, 25
_MOST_EXAMPLES = 3_000_000
_SMOOTHING_VOXELS = 0.5  # the network decides each voxel alone


def learns(settings: Settings) -> bool:
    return settings.correction.method == "learned"


def needs_training(job: Job) -> bool:
    """Tell whether the job uses a corrector that the cache lacks."""
    if not learns(job.settings) or _obstacle(job):
        return False
    return Cache().get("corrector", _VERSION, labelling_key(_uncorrected(job))) is None


def train(job: Job, progress: Progress) -> str | None:
    """Train the corrector that the job needs, unless the cache has it."""
    if not learns(job.settings) or _obstacle(job):
        return None
    _network(job, progress)
    return "the corrector"


def correct(subject: Subject, atlases: Sequence[WarpedAtlas], fused: Fused, job: Job, progress: Progress) -> Fused:
    if not learns(job.settings):
        return fused
    if obstacle := _obstacle(job):
        progress.warn(f"the learned correction is left out: {obstacle}.")
        return fused
    network = _network(job, progress.part(0, 0.5))
    job.log.methods["correction"] = "learned"
    step = progress.part(0.5, 1, "Correcting boundaries")
    boundary = Boundary(subject.scan, atlases, fused, job.library.table, backend=job.backend)
    fused = corrected(fused, boundary, network, backend=job.backend, progress=step)
    return settle_close_calls(fused, sigma_voxels=_SMOOTHING_VOXELS, size_exponent=0)


def _obstacle(job: Job) -> str | None:
    if len(job.library) < _FEWEST_ATLASES:
        return f"it needs {_FEWEST_ATLASES} atlases to learn from, and {len(job.library)} are in use"
    if "contrast" in job.log.methods:
        return "it learns from the atlases' intensities, and the scan has another contrast"
    return None


def _uncorrected(job: Job) -> Job:
    """Return the job whose errors are learned. For the library's own atlases, automatic fusion is joint fusion."""
    fusion = job.settings.fusion.method.replace("auto", "joint")
    return replace(job, settings=job.settings.with_values({"correction.method": "none", "fusion.method": fusion}))


def _network(job: Job, progress: Progress) -> Network:
    job = _uncorrected(job)
    key, trials = labelling_key(job), [(name, False) for name in _spread(job.library.ids, _MOST_TRAINING_ATLASES)]
    if job.settings.correction.altered_copies:
        trials += [(name, True) for name in _spread(job.library.ids, _MOST_ALTERED_ATLASES)]

    def build() -> Examples:
        progress.note(
            f"Training the corrector, once for these atlases and settings: that labels {len(trials)} atlas images from "
            "the other atlases. It can be cancelled, and goes on where it stopped."
        )
        examples = []
        for done, (name, is_altered) in enumerate(trials):
            stage = f"Training the corrector: image {done + 1} of {len(trials)}"
            step = progress.part(0.9 * done / len(trials), 0.9 * (done + 1) / len(trials), stage)
            draw = partial(_examples, job, name, step, is_altered=is_altered, count=_MOST_EXAMPLES // len(trials))
            examples.append(Cache().fetch("corrector-examples", _VERSION, [key, name, is_altered], draw, step))
        step = progress.part(0.9, 1, "Training the corrector: fitting")
        return train_corrector(examples, code_count=job.library.table.code_count, progress=step).arrays

    return Network(Cache().fetch("corrector", _VERSION, key, build, progress))


def _spread(ids: Sequence[str], most: int) -> Sequence[str]:
    return ids[:: -(-len(ids) // most)]


def _examples(job: Job, atlas_id: str, progress: Progress, *, is_altered: bool, count: int) -> Examples:
    from MultiAtlasSegLib.learning.alteration import altered
    from MultiAtlasSegLib.pipeline.held_out import InnerProgress, held_out_truth, label_held_out  # it runs this stage

    alter = partial(altered, seed=job.library.ids.index(atlas_id)) if is_altered else None
    labelling = label_held_out(job, atlas_id, InnerProgress(progress), alter=alter)
    scan = labelling.subject.scan
    boundary = Boundary(scan, labelling.atlases, labelling.fused, job.library.table, backend=job.backend)
    return draw_examples(boundary, held_out_truth(job, atlas_id, scan.grid).voxels, count=count)
