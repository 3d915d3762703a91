"""For each structure, the atlas that matches the scan best around it (Wu et al. 2007)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.grid import Box, make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.options import option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.base import Fusion
from MultiAtlasSegLib.methods.fusion.vote import vote

_WU = Citation(
    "wu",
    "Wu et al. 2007",
    "Wu M, et al. Optimum template selection for atlas-based segmentation. NeuroImage 34:1612-1618, 2007.",
)


@dataclass(frozen=True)
class BestTemplateFusion(Fusion):
    name, section = "best-template", "best_template"
    sentence = (
        "Each structure was taken from the best of {atlases}, by local normalised mutual information "
        "[wu]{best_template}."
    )
    citations = (_WU,)

    bins: int = option(32, "Intensity bins of the normalised mutual information.", minimum=4, maximum=256)

    def fuse(self, subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
        table, bins = job.library.table, self.bins
        templates = best_templates(
            subject.scan, atlases, codes=job.structures, bins=bins, backend=job.backend, progress=progress.part(0, 0.4)
        )
        job.log.details["best_template"] = [
            {
                "label": table.by_code(template.code).id,
                "name": table.by_code(template.code).name,
                "atlas": atlases[template.atlas].id,
                "mirrored": atlases[template.atlas].mirrored,
                "nmi": round(template.nmi, 4),
            }
            for template in templates
        ]
        return fuse_templates(subject.scan, atlases, templates, backend=job.backend, progress=progress.part(0.4, 1))


@dataclass(frozen=True)
class Template:
    """The atlas chosen for one code, by its place among the atlases. `box` holds every atlas's warped structure."""

    code: int
    atlas: int
    nmi: float
    box: Box


def best_templates(
    scan: Scan,
    atlases: Sequence[WarpedAtlas],
    *,
    codes: Sequence[int] = (),
    bins: int = 32,
    backend: Backend,
    progress: Progress | None = None,
) -> list[Template]:
    """Choose for each structure the atlas with the highest NMI in the union of the warped structures.

    Args:
        scan: The target image.
        atlases: Warped to the scan's grid. One that lacks a structure is not chosen for it.
        codes: The structures. Default: all. One that every atlas lacks is left out.
        bins: Of the joint histogram, along each image.
    """
    from scipy import ndimage

    boxes: dict[int, dict[int, Box]] = {}
    for place, atlas in enumerate(atlases):
        if progress:
            progress.check()
        for code, box in enumerate(ndimage.find_objects(atlas.labels.voxels), start=1):
            if box is not None and (not codes or code in codes):
                boxes.setdefault(code, {})[place] = box

    def choose(code: int) -> Template:
        limits = np.array([[(part.start, part.stop) for part in box] for box in boxes[code].values()])
        box = make_box(limits[..., 0].min(axis=0), limits[..., 1].max(axis=0))
        region = np.zeros(scan.voxels[box].shape, bool)
        for place in boxes[code]:
            region |= atlases[place].labels.voxels[box] == code
        target = scan.voxels[box][region]
        scores = {
            place: normalized_mutual_information(target, atlases[place].image.voxels[box][region], bins=bins)
            for place in boxes[code]
        }
        best = max(scores, key=scores.__getitem__)
        return Template(code, best, scores[best], box)

    return backend.map(choose, sorted(boxes), progress)


def normalized_mutual_information(first: np.ndarray, second: np.ndarray, *, bins: int) -> float:
    """Return `2 I(x, y) / (H(x) + H(y))`, from 0 to 1, with each sample's own range cut into equal bins."""
    joint = np.bincount(_binned(first, bins) * bins + _binned(second, bins), minlength=bins * bins).reshape(bins, bins)
    separate = _entropy(joint.sum(axis=0)) + _entropy(joint.sum(axis=1))
    return float(np.clip(2 * (1 - _entropy(joint) / separate), 0, 1)) if separate > 0 else 0.0


def _binned(values: np.ndarray, bins: int) -> np.ndarray:
    shares = (values - values.min()) / (np.ptp(values) or 1)
    return np.asarray(np.minimum((shares * bins).astype(np.intp), bins - 1))


def _entropy(counts: np.ndarray) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-(shares * np.log(shares)).sum())


def fuse_templates(
    scan: Scan,
    atlases: Sequence[WarpedAtlas],
    templates: Sequence[Template],
    *,
    backend: Backend,
    progress: Progress | None = None,
) -> Fused:
    """Give each structure the voxels that its chosen atlas gives it.

    Where structures overlap, the one that more of all the atlases put there wins. A voxel that none claims keeps the
    majority vote if it lies in a gap between them: that is, if the atlas chosen for the voted structure has another
    chosen structure there. Otherwise it takes that atlas's label, such as the background.
    Shares are those of the plain vote, so a label that few atlases support has a low confidence.
    """
    progress = progress or Progress()
    voted = vote(scan, atlases, backend=backend, progress=progress.part(0, 0.6))
    labels, support = voted.labels.copy(), np.zeros(scan.grid.shape, np.uint16)
    chosen_codes = [template.code for template in templates]
    for template in progress.part(0.6, 1).each(templates):
        code, box = template.code, template.box
        own = atlases[template.atlas].labels.voxels[box]
        denied = (voted.labels[box] == code) & (own != code) & (support[box] == 0)
        labels[box][denied] = np.where(np.isin(own[denied], chosen_codes), code, own[denied])
        votes = np.zeros(own.shape, np.uint16)
        for atlas in atlases:
            votes += atlas.labels.voxels[box] == code
        # A tie goes to the vote's winner, which the images decided, not to the lower code.
        won = (own == code) & ((votes > support[box]) | (voted.labels[box] == code))
        labels[box][won], support[box][won] = code, votes[won]

    changed = labels != voted.labels
    winners = labels[changed]
    voted.runner_up[changed], voted.runner_up_share[changed] = voted.labels[changed], voted.confidence[changed]
    voted.confidence[changed] = sum(atlas.labels.voxels[changed] == winners for atlas in atlases) / len(atlases)
    return Fused(labels, voted.confidence, voted.runner_up, voted.runner_up_share)
