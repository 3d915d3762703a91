"""From a person's scans to their results: prepare each, group them, label each group's template, finish each."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import key_hash
from MultiAtlasSegLib.context import Finding, Job, Labelling, RunLog, Subject
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.pipeline.inputs import image_hash
from MultiAtlasSegLib.pipeline.labelling import label_subject, prepared_regions
from MultiAtlasSegLib.pipeline.longitudinal.carrying import refined, visit_labelling
from MultiAtlasSegLib.pipeline.longitudinal.matching import Match, least_correlation, matched_groups
from MultiAtlasSegLib.pipeline.longitudinal.template import build_template
from MultiAtlasSegLib.pipeline.result import Result
from MultiAtlasSegLib.pipeline.segment import Run, finish_run

STAGE = "longitudinal"  # in run.json's methods, details and stage_seconds


@dataclass(frozen=True, eq=False)
class Visit:
    """A prepared scan: one subject for each side. `contents` are the hashes of its images, the scan's first."""

    name: str
    run: Run
    subjects: Sequence[Subject]
    job: Job
    contents: list[str]


@dataclass(frozen=True, eq=False)
class Group:
    """The visits that share a template. They are ordered by their content, so that no listing can change a result."""

    visits: Sequence[Visit]
    matches: Sequence[Match]

    @property
    def key(self) -> str:
        """A hash of the images that the template is made of."""
        return key_hash([visit.contents for visit in self.visits])


@dataclass(frozen=True, eq=False)
class LabelledTemplate:
    """One side's template. The map to each visit, and its factors from `refined`, are in the group's order."""

    labelling: Labelling
    to_visits: Sequence[Transform]
    factors: np.ndarray


def prepare_visit(name: str, run: Run, progress: Progress) -> Visit:
    """Strip, correct and crop a scan, just as if it were labelled alone."""
    given = run.subject
    found = prepared_regions(given, run.job, run.recording(progress), both_sides=True)
    images = given.scan, given.second_channel, given.mask, given.lesion, given.initial_labels
    contents = [image_hash(image) if image else "" for image in images]
    return Visit(name, run, [subject for subject, _ in found], found[0][1], contents)


def group_visits(visits: Sequence[Visit], progress: Progress) -> list[Group]:
    """Return one group, unless some scans do not look like the others' person. Those get a finding."""
    visits = sorted(visits, key=lambda visit: visit.contents)
    job = visits[0].job
    least = least_correlation(job)
    found = matched_groups([visit.subjects for visit in visits], least, job.backend, progress)
    groups = [Group([visits[n] for n in sorted(each)], [each[n] for n in sorted(each)]) for each in found]
    for group in groups:
        others = [other for other in groups if other is not group]
        is_odd = any(len(other.visits) >= len(group.visits) for other in others)
        for visit, match in zip(group.visits, group.matches, strict=True):
            log = visit.job.log
            log.methods[STAGE] = "template"
            correlation = round(match.correlation, 4) if len(group.visits) > 1 else None
            log.details[STAGE] = {"template": group.key, "visits": len(group.visits), "correlation": correlation}
            if is_odd:
                log.findings.append(_mismatch(sorted(each.name for other in others for each in other.visits)))
            for other in visits:
                if other is not visit and other.contents[0] == visit.contents[0]:
                    visit.run.recording(progress).warn(
                        f"it is the same image as {other.name}. Check the list of visits."
                    )
    return groups


def _mismatch(names: Sequence[str]) -> Finding:
    return Finding(
        "warn",
        "visits-differ",
        f"this scan does not look like {', '.join(names)}, of the same subject, so it was labelled apart. They may "
        "show different people. Or their contrasts or sides differ, or the anatomy has changed too much to follow. "
        "Check the subject before you use the change between them.",
    )


def label_template(group: Group, progress: Progress) -> list[LabelledTemplate]:
    """Build and label the template of each side. A visit that is alone needs none."""
    if len(group.visits) == 1:
        return []
    for visit in group.visits:
        progress = visit.run.recording(progress)
    job, sides, templates = replace(group.visits[0].job, log=RunLog()), len(group.visits[0].subjects), []
    for side in range(sides):
        step = progress.part(side / sides, (side + 1) / sides)
        subjects = [visit.subjects[side] for visit in group.visits]
        with job.log.timing(STAGE):
            affines = [match.affines[side] for match in group.matches]
            template, views = build_template(subjects, affines, job.backend, step.part(0, 0.1, "Averaging the visits"))
        labelling = label_subject(template, job, step.part(0.1, 0.8))
        with job.log.timing(STAGE):
            views, factors = refined(labelling, views, step.part(0.8, 1, "Following the change"))
        templates.append(LabelledTemplate(labelling, [view.mean_to_scan for view in views], factors))
    if job.log.files:
        progress.warn(f"{len(job.log.files)} files that a method saves are left out: they describe the template.")
    return templates


def finish_visit(group: Group, visit: Visit, templates: Sequence[LabelledTemplate], progress: Progress) -> Result:
    """Return an ordinary result, on the visit's own grid."""
    step, log, number = visit.run.recording(progress).part(0, 0.8), visit.job.log, group.visits.index(visit)
    labellings, sides = [], len(visit.subjects)
    for side, subject in enumerate(visit.subjects):
        part = step.part(side / sides, (side + 1) / sides)
        if not templates:
            labellings.append(label_subject(subject, visit.job, part))
            continue
        template, grid = templates[side], visit.run.subject.scan.grid
        with log.timing(STAGE):
            to_visit, factors = template.to_visits[number], template.factors[number]
            labellings.append(visit_labelling(template.labelling, subject, to_visit, factors, grid, log, part))
    if templates:
        _take_over(log, templates[0].labelling.job.log, templates[0].to_visits[number], len(group.visits))
    return finish_run(visit.run, labellings, progress.part(0.8, 1))


def _take_over(log: RunLog, shared: RunLog, to_visit: Transform, visits: int) -> None:
    """Add what the template's stages logged to a visit's log, with its share of their time."""
    log.methods |= shared.methods
    log.details |= deepcopy(shared.details)
    for finding in shared.findings:
        log.findings.append(
            replace(finding, place_mm=finding.place_mm and tuple(to_visit([finding.place_mm])[0].tolist()))
        )
    for stage, seconds in shared.stage_seconds.items():
        log.stage_seconds[stage] = log.stage_seconds.get(stage, 0.0) + seconds / visits
