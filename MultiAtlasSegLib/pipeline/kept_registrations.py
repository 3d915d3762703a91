"""Registrations between atlases, kept in the cache for training and validation."""

import hashlib

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Volume
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.methods.base import Registrar, Registration
from MultiAtlasSegLib.methods.registry import STAGES

_REGISTRATION_VERSION = 3


def keeping(registrar: Registrar, method: Registration, subject: Subject, job: Job) -> Registrar:
    """Return a registrar that keeps its results in the cache, where other recipes and other folds find them."""
    later = [
        name
        for stage in STAGES
        if stage != "registration"
        for name in (stage, *(m.section for m in STAGES[stage].methods))
    ]
    settings = job.settings.cache_key(without=later) if method.is_pairwise else job.key
    images = (subject.scan, subject.second_channel, subject.mask, subject.initial_labels, subject.lesion)
    method_key = [settings, method.derived(subject, job), job.atlases.key, job.backend.name]
    shared = [method_key, [image and _volume_hash(image) for image in images]]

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
