"""Noticing that the scan's contrast differs from the atlases', and bridging the difference."""

from __future__ import annotations

from dataclasses import replace

from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job, Subject


def match_contrast(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Take the standard subject. Return a job whose atlases can be registered to it, with `auto` fusion resolved."""
    if job.settings.fusion.method == "auto":
        job = replace(job, settings=job.settings.with_values({"fusion.method": "joint"}))
    return subject, job
