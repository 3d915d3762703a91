"""A run's intracranial volume, or the reason why its scan cannot tell."""

from dataclasses import replace

from MultiAtlasSegLib.context import Brain, Job, RunLog
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.foreground import normalized
from MultiAtlasSegLib.measures.intracranial import METHOD
from MultiAtlasSegLib.measures.intracranial.cavity import Cavity, cranial_cavity
from MultiAtlasSegLib.measures.totals import INTRACRANIAL
from MultiAtlasSegLib.preprocessing.brain_mask import mask_from_depth
from MultiAtlasSegLib.preprocessing.outline import trace_outline
from MultiAtlasSegLib.preprocessing.skull_strip.heads import strip_head
from MultiAtlasSegLib.preprocessing.skull_strip.library_outlines import LibraryOutlines
from MultiAtlasSegLib.preprocessing.skull_strip.sides import can_strip, find_template
from MultiAtlasSegLib.preprocessing.template.sources import phantom_template
from MultiAtlasSegLib.preprocessing.tissues.brain_fit import FAILED_CORRELATION

# Shares of the cavity's surface.
_NOTED_CUT, _MOST_CUT = 0.03, 0.12  # without its top 5 mm a head loses 1% of its volume, and without 12 mm 2%
_LEAST_WALL = 0.35  # real heads have 0.45 to 0.8


def measure_intracranial(scan: Scan, brain: Brain | None, job: Job, progress: Progress) -> None:
    """Log the volume of the cranial cavity and its mask, or why there is none.

    Args:
        scan: As it was read.
        brain: What skull stripping found. Without it, a whole head's brain is looked for here.
        job: With the atlases as the library holds them.
        progress: Is told where part of the cavity was inferred.
    """
    cavity = _cavity(scan, brain, job, progress)
    if isinstance(cavity, str):
        job.log.details[INTRACRANIAL] = {"volume_mm3": None, "reason": cavity}
        return
    if cavity.cut_share > _NOTED_CUT:
        progress.note(
            f"The scan lacks {cavity.cut_share:.0%} of the skull's inner surface. The intracranial volume takes that "
            "part from the template, and may be about 2% too small."
        )
    job.log.methods[INTRACRANIAL] = METHOD
    job.log.details[INTRACRANIAL] = {"volume_mm3": round(cavity.volume_mm3, 1), "reason": None}
    job.log.images["intracranial_mask"] = mask_from_depth(cavity.depth, scan.grid, backend=job.backend)


def _cavity(scan: Scan, brain: Brain | None, job: Job, progress: Progress) -> Cavity | str:
    """Return the cavity, or why it cannot be known."""
    scan = scan.canonical()
    if brain is None:
        head = normalized(scan)
        if not trace_outline(head, job.backend).is_whole_head:
            return "the scan is not a whole head with its skull."
        if "skull_stripping" not in job.log.details:  # else it has been looked for in vain
            brain = _find_brain(head, job, progress.part(0, 0.6))
    if brain is None:
        return "no brain was found in the scan."
    cavity = cranial_cavity(scan, brain, backend=job.backend, progress=progress.part(0.6, 1))
    if cavity.cut_share > _MOST_CUT:
        return f"the scan is cut off or stripped: it lacks {cavity.cut_share:.0%} of the skull's inner surface."
    if cavity.wall_share < _LEAST_WALL:
        return f"the skull shows around only {cavity.wall_share:.0%} of the brain."
    return cavity


def _find_brain(head: Scan, job: Job, progress: Progress) -> Brain | None:
    aside = replace(job, log=RunLog())  # this stripping has no part in the labels
    library = LibraryOutlines.trace(aside, progress.part(0, 0))
    template = find_template(aside, library, progress.part(0, 0.4)) if can_strip(aside, library) else None
    stripping = strip_head([head], template or phantom_template(job.backend), aside, progress.part(0.4, 1))
    return stripping.brain if stripping.template_correlation >= FAILED_CORRELATION else None
