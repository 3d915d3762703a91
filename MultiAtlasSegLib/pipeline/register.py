"""The stage `register`: deformable registration of the candidates that the selection shortlists."""

from dataclasses import replace

from MultiAtlasSegLib.context import Candidate, Job, Subject
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.similarity import LocalCorrelation
from MultiAtlasSegLib.imaging.warping import warp_atlas
from MultiAtlasSegLib.methods.base import Registration
from MultiAtlasSegLib.pipeline.abstention import completed
from MultiAtlasSegLib.pipeline.consensus import realigned
from MultiAtlasSegLib.pipeline.kept_registrations import keeping

_FEWEST_FOR_CONSENSUS = 3


def register(
    method: Registration, subject: Subject, candidates: list[Candidate], job: Job, progress: Progress
) -> list[WarpedAtlas]:
    """Register each shortlisted candidate, and warp its image and labels to the subject's grid."""
    grid = subject.scan.grid
    with job.log.timing("register", registration=method.name):
        backend, step, share = job.backend, progress.part(0, 1, "Registering the atlases"), 0.5 * method.learns
        registrar = method.registrar(subject, job, step.part(0, 0))
        job = replace(job, atlases=method.adapt(sorted({each.id for each in candidates}), job, step.part(0, share)))
        if job.keeps_registrations and method.deforms:
            registrar = keeping(registrar, method, subject, job)
        fit = LocalCorrelation(subject.scan.voxels, backend=backend)

        def warp(candidate: Candidate) -> WarpedAtlas:
            atlas = job.atlases.load(candidate.id, is_mirrored=candidate.mirrored)
            scan_to_atlas = registrar(atlas, candidate.scan_to_atlas, step.part(share, share))
            atlas = atlas if job.second_channel(subject) else replace(atlas, second_channel=None)
            warped = warp_atlas(atlas, grid, scan_to_atlas, backend=backend)
            similarity, second = fit.score(warped.image.voxels), warped.second_channel
            return WarpedAtlas(
                atlas.id, warped.image, warped.labels, scan_to_atlas, similarity, 1.0, atlas.mirrored, second
            )

        if subject.region and method.deforms and len(candidates) >= _FEWEST_FOR_CONSENSUS:
            half = (1 + share) / 2
            atlases = completed(backend.map(warp, candidates, step.part(share, half)), job)
            candidates, share = realigned(subject, candidates, atlases, job, step.part(half, half)), half
        return backend.map(warp, candidates, step.part(share, 1))
