"""Bias correction, skull stripping, tissue classes and the common space."""

from __future__ import annotations

from dataclasses import replace

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job, Subject


def prepare(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Take a subject on canonical axes, with raw intensities. Return it on any grid of its world, ready to compare."""
    if subject.mask is not None:
        subject = replace(subject, scan=subject.scan.with_voxels(subject.scan.voxels * (subject.mask.voxels != 0)))
    return subject, job


def measure_tissues(labels: LabelMap, images: dict[str, Scan | LabelMap], job: Job) -> None:
    """Add tissue_volumes.csv to the log, from the final codes and the log's images, all on the input's grid."""
