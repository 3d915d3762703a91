"""Deciding which side to strip, and with which template."""

from dataclasses import dataclass

from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.preprocessing.options import PreparationOptions
from MultiAtlasSegLib.preprocessing.outline import Outline
from MultiAtlasSegLib.preprocessing.skull_strip.atlases import (
    labels_cover_brain,
    stripped_by_labels,
    stripped_by_template,
)
from MultiAtlasSegLib.preprocessing.skull_strip.library_outlines import LibraryOutlines
from MultiAtlasSegLib.preprocessing.template.model import Template
from MultiAtlasSegLib.preprocessing.template.sources import brain_template, library_template, named_template


@dataclass(frozen=True)
class Sides:
    """Whether the scan, and whether the atlases that are heads, are to be stripped."""

    scan: bool
    atlases: bool


def sides_to_strip(scan: Outline, atlases: Outline, mode: str, *, masked: bool) -> Sides:
    """Apply `preparation.skull_stripping` to the scan and the typical atlas. A `masked` scan stays as it is."""
    if mode == "never":
        return Sides(False, False)
    if masked and mode != "auto" and atlases.is_head:
        return Sides(False, True)
    if masked or (scan.is_stripped and mode != "always"):
        return Sides(
            False, (atlases.is_head and atlases.has_skull_beside(scan)) or (atlases.is_stripped and scan.is_stripped)
        )
    if mode == "auto" or atlases.is_stripped:
        one_side = mode == "always" or scan.has_skull_beside(atlases)
        return Sides(one_side, one_side)
    both = mode == "always" or (scan.is_head and atlases.is_head)
    return Sides(both, both)


def find_template(job: Job, library: LibraryOutlines, progress: Progress) -> Template | None:
    """Return the named template or the library's; None where the library does not show what a brain is."""
    if name := job.settings.options(PreparationOptions).template:
        template, hashes = named_template(name, job.backend, progress)
        job.log.details["template"] = {"source": "named", "sha256": hashes}
        return template
    if library.typical.is_stripped and library.stripped:
        atlas_ids = library.stripped
    elif library.heads and labels_cover_brain(job, library):
        atlas_ids, job = library.heads, stripped_by_labels(job, library.heads, progress.part(0, 0.3))
    else:
        return None
    job.log.details["template"] = {"source": "library"}
    return library_template(job, atlas_ids, progress.part(0.3, 1))


def can_strip(job: Job, library: LibraryOutlines) -> bool:
    """Tell whether `find_template` can serve for stripping. A template of crops would take their cut faces for bone."""
    named = job.settings.options(PreparationOptions).template
    return bool(named) or not library.typical.is_stripped or library.typical.is_whole


def strip_atlases(job: Job, library: LibraryOutlines, scan: Scan, progress: Progress) -> Job:
    """Return the job with no skull in its atlases. The stripped `scan` is the template where there is no other."""
    if not library.heads:
        return job
    progress.note(f"Stripping the skulls of {len(library.heads)} of the {len(job.library)} atlases, to match the scan.")
    job.log.details["stripped_atlases"] = library.heads
    if labels_cover_brain(job, library):
        job.log.methods["atlas_stripping"] = "labels"
        return stripped_by_labels(job, library.heads, progress)
    job.log.methods["atlas_stripping"] = "tissue-classes"
    template = find_template(job, library, progress.part(0, 0.2)) or brain_template(scan, job.backend)
    return stripped_by_template(job, library.heads, template, progress.part(0.2, 1))
