"""Confidence-weighted LDDMM (Khan et al.).

`plan` settles the structures and the scan's initial segmentation. Once atlases are chosen, `adapt` trains for them and
swaps in their corrected labels, and the `registrar` registers them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.pipeline.held_out import InnerProgress
from MultiAtlasSegLib.pipeline.job import Finding, Job, Registrar, Subject
from MultiAtlasSegLib.pipeline.lddmm.model import Model
from MultiAtlasSegLib.pipeline.lddmm.saved_maps import SavedMaps
from MultiAtlasSegLib.pipeline.lddmm.training_set import evenly, fast_labels
from MultiAtlasSegLib.pipeline.measure import on_grid
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.stages.align import Candidate
from MultiAtlasSegLib.registration.lddmm_boxes import hemispheres, register_boxes
from MultiAtlasSegLib.selection.compact_structures import compact_structures

_STRUCTURES_VERSION = 1
_MEASURED_ATLASES = 5


def plan(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Return the subject with its initial segmentation, and the job with its structures and no open setting."""
    job = _resolved(job, progress, scan_has_labels=subject.initial_labels is not None)
    model, table = Model(job, progress), job.library.table
    if job.settings.lddmm.save_confidence_maps and model.maps is None:
        progress.warn("no confidence maps are written, since this run uses none.")
    if model.maps is not None and (lacking := sorted(set(job.structures) - set(model.maps.codes))):
        progress.warn(f"lddmm.confidence_library has no map for {_names(lacking, job)}: they count in full everywhere.")
    contrast = job.log.details.get("contrast")
    if contrast and contrast["differs"] and len(contrast["groups"]) > 1 and (model.has_channels or model.corrects):
        progress.warn(
            "the library mixes contrasts, and LDDMM trains by registering its atlases to each other as they are. "
            "Choose those of one contrast with --only; run.json lists the groups."
        )

    initial = subject.initial_labels if model.has_channels else None
    if model.has_channels and not model.training.given:
        step = progress.part(0, 1, "Making the initial segmentation")
        initial = fast_labels(subject, replace(job, structures=model.training.structures), InnerProgress(step))
        initial = on_grid(initial, subject.scan.grid, job.backend)
    elif initial is not None:
        _check_given(initial, job)
    job.log.details["lddmm"] = {
        "structures": [table.by_code(code).id for code in job.structures],
        "initial_labels": job.settings.lddmm.initial_labels if model.has_channels else None,
        "confidence_maps": model.maps is not None,
        "atlas_correction": model.corrects,
    }
    borrowed = f"confidence maps {key_hash(model.maps and model.maps.key)}"
    return replace(subject, initial_labels=initial), replace(job, atlas_key=(*job.atlas_key, borrowed))


def adapt(candidates: Sequence[Candidate], job: Job, progress: Progress) -> Job:
    """Train for the chosen atlases, and return a job that loads them with their corrected labels."""
    corrected = Model(job, progress).train(sorted({candidate.id for candidate in candidates}), progress)

    def load_atlas(name: str) -> Atlas:
        atlas = job.load_atlas(name)
        if name not in corrected:
            return atlas
        box, grid = corrected[name], atlas.labels.grid
        inside = on_grid(box.with_voxels(np.ones_like(box.voxels)), grid, job.backend).voxels
        codes = np.where(inside, on_grid(box, grid, job.backend).voxels, atlas.labels.voxels)
        return replace(atlas, labels=LabelMap(codes, grid))

    return replace(job, load_atlas=load_atlas, atlas_key=(*job.atlas_key, "corrected labels"))


def registrar(subject: Subject, job: Job, progress: Progress) -> Registrar:
    model, backend, initial = Model(job, progress), job.backend, subject.initial_labels
    saved = SavedMaps(initial, job) if initial is not None and job.settings.lddmm.save_confidence_maps else None

    def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
        atlas, maps = model.equipped(atlas, progress.silent())
        scan_to_atlas = register_boxes(
            atlas,
            subject.scan,
            initial,
            np.linalg.inv(start.affine),
            groups=hemispheres(job.structures, job.library.table),
            confidence=maps,
            options=model.options,
            backend=backend,
            progress=progress,
        ).scan_to_atlas(subject.scan.grid, backend)
        if saved is not None:
            saved.add(atlas.name, maps, scan_to_atlas)
        return scan_to_atlas

    return register


def learns(settings: Settings) -> bool:
    lddmm = settings.lddmm
    return lddmm.atlas_correction or lddmm.channel_weight > 0


def train(job: Job, progress: Progress) -> str | None:
    """Train for every atlas, since any may be chosen."""
    job = _resolved(job, progress, scan_has_labels=None)
    model = Model(job, progress)
    model.train(job.library.ids, progress)
    made = {
        "initial segmentations": model.has_channels and not model.training.given,
        "confidence maps": model.maps is not None,
        "corrected atlases": model.corrects,
    }
    return ", ".join(name for name, done in made.items() if done) or None


def _resolved(job: Job, progress: Progress, *, scan_has_labels: bool | None) -> Job:
    """Choose the structures and the source of the initial segmentations. In training there is no scan."""
    library, settings = job.library, job.settings.lddmm
    if not job.structures:
        job = replace(job, structures=_compact_structures(job, progress))
        progress.note(f"LDDMM labels the compact structures: {_names(job.structures, job)}. --structures picks others.")
    if settings.channel_weight == 0:
        if scan_has_labels:
            progress.warn("the initial labels are not used, since lddmm.channel_weight is 0.")
        return job

    offered = library.has_initial_labels if scan_has_labels is None else scan_has_labels
    source = settings.initial_labels.replace("auto", "given" if offered else "fast")
    if source == "given" and scan_has_labels is False:
        raise SettingsError("lddmm.initial_labels is given, but the scan has none. Add --initial-labels, or set auto.")
    if source == "given" and not library.has_initial_labels:
        lacking = [name for name in library.ids if library.atlas_files(name).initial_labels is None]
        raise InputError(
            f"{library.folder / 'initial'} has no labels for {len(lacking)} of the {len(library)} atlases, such as "
            f"{lacking[0]}. One tool must segment the scan and every atlas: add its labels there, or give none."
        )
    if source == "fast" and scan_has_labels:
        progress.warn("the initial labels are not used, since lddmm.initial_labels is fast.")
    values: dict[str, str | float] = {"lddmm.initial_labels": source}
    if source == "fast" and len(library) < 2:
        progress.warn("LDDMM runs on intensities alone: an atlas's initial segmentation takes other atlases.")
        values["lddmm.channel_weight"] = 0.0
    return replace(job, settings=job.settings.with_values(values))


def _compact_structures(job: Job, progress: Progress) -> tuple[int, ...]:
    library = job.library

    def choose() -> dict[str, np.ndarray]:
        atlases = [library.load(name) for name in evenly(library.ids, _MEASURED_ATLASES)]
        return {"codes": np.array(compact_structures(atlases, library.table), np.int64)}

    stored = Cache().fetch("lddmm-structures", _STRUCTURES_VERSION, library.content_hash, choose, progress)
    return tuple(stored["codes"].tolist())


def _check_given(initial: LabelMap, job: Job) -> None:
    """Report structures that the scan's initial labels lack: most often, `initial_index` is wrong or missing."""
    counts = np.bincount(initial.voxels.ravel(), minlength=job.library.table.code_count)
    if lacking := [code for code in job.structures if not counts[code]]:
        message = (
            f"the initial labels lack {_names(lacking, job)}, so only intensities guide them. "
            "Check the column initial_index of the library's labels.tsv."
        )
        ids = tuple(job.library.table.by_code(code).id for code in lacking)
        job.log.findings.append(Finding("warn", "initial-labels-missing", message, ids))


def _names(codes: Sequence[int], job: Job) -> str:
    return ", ".join(job.library.table.by_code(code).name for code in codes)
