"""What a worker does for one person of a longitudinal batch."""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.blas import one_blas_thread
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.longitudinal.visits import (
    STAGE,
    Group,
    Visit,
    finish_visit,
    group_visits,
    label_template,
    prepare_visit,
)
from MultiAtlasSegLib.pipeline.segment import open_run
from MultiAtlasSegLib.study.batch_worker import Finished, Plan, finish_scan, store_result
from MultiAtlasSegLib.study.inputs import StudyScan
from MultiAtlasSegLib.study.jobs import Failure, attempt
from MultiAtlasSegLib.study.receipts import describe_inputs
from MultiAtlasSegLib.study.roster import Member

Outcomes = dict[str, Finished | Failure]


@one_blas_thread()
def finish_person(opened: tuple[Plan, AtlasLibrary], scans: Sequence[StudyScan], progress: Progress) -> Outcomes:
    """Do what a person's scans still need. One that is refused takes no part in the template, and stops no other."""
    plan = opened[0]
    with contextlib.ExitStack() as locks:
        for scan in scans:
            locks.enter_context(plan.receipt(scan).lock(progress))
        due = {scan.name for scan in scans if plan.receipt(scan).need(scan, plan.request) == "labelling"}
        outcomes = dict(_Person(*opened, scans).label(due, progress.part(0, 0.99)))
    for scan in scans:
        if scan.name not in outcomes:
            outcomes[scan.name] = attempt(finish_scan, opened, scan, progress.part(0.99, 1))
    return outcomes


class _Person:
    def __init__(self, plan: Plan, library: AtlasLibrary, scans: Sequence[StudyScan]) -> None:
        self._plan, self._library, self._scans = plan, library, {scan.name: scan for scan in scans}
        self._inputs: dict[str, dict[str, Any]] = {}

    def label(self, due: Collection[str], progress: Progress) -> Iterator[tuple[str, Finished | Failure]]:
        """Label the scans that are `due`, and those whose template that changes. Yield each name with its outcome."""
        visits: list[Visit] = []
        for done, name in enumerate(sorted(self._scans, key=lambda name: name not in due)):
            if name not in due and not visits:
                return  # a scan that is refused in every run must not cost the others' time in every run
            step = progress.part(0, 0.1).part(done / len(self._scans), (done + 1) / len(self._scans))
            visit = attempt(_Person._prepared, self, self._scans[name], step)
            if isinstance(visit, Failure):
                yield name, visit
            else:
                visits.append(visit)
        groups = group_visits(visits, progress.part(0.1, 0.1)) if visits else []
        for done, group in enumerate(groups):
            wanted = [visit for visit in group.visits if visit.name in due or self._is_outdated(visit.name, group)]
            step = progress.part(0.1, 1).part(done / len(groups), (done + 1) / len(groups))
            yield from self._label_group(group, wanted, step) if wanted else ()

    def _prepared(self, scan: StudyScan, progress: Progress) -> Visit:
        plan, images = self._plan, scan.images
        self._inputs[scan.name] = describe_inputs(scan, plan.request)
        run = open_run(
            scan.source,
            self._library,
            plan.settings,
            Backend.choose(plan.backend, plan.threads),
            progress.part(0, 0.3),
            structures=plan.request.structures,
            second_channel=images.get("second_channel"),
            mask=images.get("mask"),
            lesion=images.get("lesion"),
            initial_labels=images.get("initial_labels"),
            measure=scan.measures,
            series=plan.request.series if scan.dicom else None,
        )
        return prepare_visit(scan.name, run, progress.part(0.3, 1))

    def _is_outdated(self, name: str, group: Group) -> bool:
        """Tell whether a finished result is of another template, as when a visit that had failed now joins."""
        record = Member.of(self._scans[name], self._plan.output).result(self._plan.output).record()
        return "edit" not in record and record["details"].get(STAGE, {}).get("template") != group.key

    def _label_group(
        self, group: Group, wanted: Sequence[Visit], progress: Progress
    ) -> Iterator[tuple[str, Finished | Failure]]:
        share = 0.85 if len(group.visits) > 1 else 0
        templates = attempt(lambda _, each, step: label_template(each, step), None, group, progress.part(0, share))

        def finish(_: None, visit: Visit, step: Progress) -> Finished | Failure:
            if isinstance(templates, Failure):
                return templates
            result = finish_visit(group, visit, templates, step.part(0, 0.9))
            return store_result(
                self._plan, self._scans[visit.name], self._inputs[visit.name], result, step.part(0.9, 1)
            )

        for done, visit in enumerate(wanted):
            step = progress.part(share, 1).part(done / len(wanted), (done + 1) / len(wanted))
            yield visit.name, attempt(finish, None, visit, step)
