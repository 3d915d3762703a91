"""Labelling an atlas from the others, as if it were a new scan. Training and validation both rest on this."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan, Volume
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.pipeline.job import Job, Registrar, Subject
from MultiAtlasSegLib.pipeline.keys import registration_key
from MultiAtlasSegLib.pipeline.labelling import Labelling, label_prepared, label_subject, make_job, prepare_subject
from MultiAtlasSegLib.pipeline.measure import on_grid

_REGISTRATION_VERSION = 1


def label_held_out(
    job: Job,
    atlas_id: str,
    progress: Progress,
    *,
    without: Iterable[str] = (),
    alter: Callable[[Scan], Scan] | None = None,
) -> Labelling:
    """Label one of the job's atlases from the others, less those in `without`. `alter` changes its prepared image.

    The stages get a library that lacks the atlas, so neither its labels nor its mirror image can reach them.
    """
    atlas = job.library.load(atlas_id)
    others = job.library.subset(exclude=[atlas_id, *without])
    subject = Subject(
        atlas.image,
        second_channel=atlas.second_channel if others.has_second_channel else None,
        initial_labels=atlas.initial_labels if others.has_initial_labels else None,
    )
    fresh = make_job(others, job.settings, job.backend, job.structures)
    if alter is None:
        return label_subject(subject, replace(fresh, reuse=keep_registrations), progress)
    subject, fresh = prepare_subject(subject, fresh, progress.part(0, 0.1))
    return label_prepared(replace(subject, scan=alter(subject.scan)), fresh, progress.part(0.1, 1))


def held_out_truth(job: Job, atlas_id: str, grid: Grid) -> LabelMap:
    """Return an atlas's own codes on a grid of its world."""
    return on_grid(job.library.load(atlas_id).labels, grid, job.backend)


class InnerProgress(Progress):
    """The progress of a run within a run: it moves the outer one and is cancelled with it, but says nothing."""

    def __init__(self, outer: Progress) -> None:
        super().__init__(lambda event: outer.update(event.fraction))
        self._outer = outer

    @property
    def cancelled(self) -> bool:
        return self._outer.cancelled or super().cancelled


def keep_registrations(registrar: Registrar, subject: Subject, job: Job) -> Registrar:
    """Return a registrar that keeps its results in the cache, where other recipes and other folds find them."""
    if job.settings.registration.method == "affine":
        return registrar
    images = (subject.scan, subject.second_channel, subject.mask, subject.initial_labels)
    shared = [registration_key(job), [image and _volume_hash(image) for image in images]]

    def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
        key = [shared, job.library.atlas_hash(atlas.id), atlas.mirrored, _array_hash(*_as_arrays(start).values())]
        stored = Cache().fetch(
            "registration", _REGISTRATION_VERSION, key, lambda: _as_arrays(registrar(atlas, start, progress)), progress
        )
        if "vectors_mm" not in stored:
            return Transform(np.array(stored["affine"]))
        vectors_mm = np.array(stored["vectors_mm"])
        field = DisplacementField(vectors_mm, Grid(vectors_mm.shape[1:], stored["index2world"]))
        return Transform(np.array(stored["affine"]), field)

    return register


def _as_arrays(transform: Transform) -> dict[str, np.ndarray]:
    field = transform.displacement
    if field is None:
        return {"affine": transform.affine}
    return {"affine": transform.affine, "vectors_mm": field.vectors_mm, "index2world": field.grid.index2world}


def _volume_hash(volume: Volume) -> str:
    return _array_hash(volume.voxels, volume.grid.index2world)


def _array_hash(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr((array.shape, array.dtype.str)).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
