"""Fitting a job into the memory that is free."""

from dataclasses import replace

from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.memory import available_bytes
from MultiAtlasSegLib.core.progress import Progress

# Bytes per voxel of the working grid: the scan's own arrays, a warped atlas, and one registration under way.
_FIXED_BYTES, _ATLAS_BYTES, _THREAD_BYTES = 50, 7.5, 55


def within_memory(job: Job, *, voxels: int, atlases: int, progress: Progress) -> Job:
    """Return the job with as many threads as fit, which changes no label. Refuse one that does not fit with one."""
    free = available_bytes()
    if free is None:
        return job
    held = voxels * (_FIXED_BYTES + _ATLAS_BYTES * atlases)
    threads = int((free - held) // (voxels * _THREAD_BYTES))
    if threads < 1:
        remedies = ["Free some memory"]
        if atlases > 1:
            remedies.append("use fewer atlases (selection.count, or --only)")
        remedies.append("name fewer structures" if job.structures else "name the structures you need with --structures")
        raise InputError(
            f"fusing {atlases} {'atlas' if atlases == 1 else 'atlases'} over {voxels / 1e6:.1f} million voxels needs "
            f"about {(held + voxels * _THREAD_BYTES) / 1e9:.1f} GB of memory, and {max(free, 0) / 1e9:.1f} GB is "
            f"free. {', or '.join(remedies)}."
        )
    if threads >= min(job.backend.threads, atlases):
        return job
    progress.note(f"Memory is short, so the atlases are registered {threads} at a time.")
    return replace(job, backend=replace(job.backend, threads=threads))
