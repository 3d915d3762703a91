"""What a worker does for one scan of a batch."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import write_bytes
from MultiAtlasSegLib.io.dicom_files import is_dicom_file
from MultiAtlasSegLib.io.privacy import without_paths
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.totals import with_groups
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.stored_result import REVIEW_NAME
from MultiAtlasSegLib.study.derivatives import with_sidecars
from MultiAtlasSegLib.study.inputs import RECEIPTS, StudyScan
from MultiAtlasSegLib.study.receipts import Receipt, describe_inputs, measuring_fingerprint
from MultiAtlasSegLib.study.request import Request
from MultiAtlasSegLib.study.roster import Member

if TYPE_CHECKING:
    from MultiAtlasSegLib.pipeline.result import Result


@dataclass(frozen=True)
class Plan:
    """All that the scans of a batch have in common."""

    output: Path
    library_folder: Path
    atlas_ids: tuple[str, ...]
    settings: Settings
    backend: str
    threads: int
    request: Request

    def receipt(self, scan: StudyScan) -> Receipt:
        return Receipt(self.output, Member.of(scan, self.output))


@dataclass(frozen=True)
class Finished:
    """`warnings` are for the terminal."""

    status: str
    warnings: tuple[str, ...]


def open_plan(plan: Plan) -> tuple[Plan, AtlasLibrary]:
    """Load the library, once a worker, and make sure that the worker sees what the batch saw."""
    if not (plan.output / RECEIPTS).is_dir():
        raise InputError(f"a worker cannot see {plan.output}. Use a folder that all machines share, at the same path.")
    library = AtlasLibrary(plan.library_folder).subset(only=plan.atlas_ids)
    library.prepare(Backend.choose(plan.backend, plan.threads))
    if library.content_hash != plan.request.library_hash:
        raise InputError(f"{plan.library_folder} changed while the batch ran, or differs on a worker. Run it again.")
    return plan, library


def finish_scan(opened: tuple[Plan, AtlasLibrary], scan: StudyScan, progress: Progress) -> Finished:
    """Do what a scan still needs. Another run may have it in hand, so that is asked once the scan is ours."""
    plan, library = opened
    receipt, warnings = plan.receipt(scan), []
    with receipt.lock(progress):
        need = receipt.need(scan, plan.request)
        if need == "labelling":
            inputs = describe_inputs(scan, plan.request)
            result = label_scan(plan, library, scan, progress.part(0, 0.95))
            return store_result(plan, scan, inputs, result, progress.part(0.95, 1))
        member = Member.of(scan, plan.output)
        if need == "measuring":
            from MultiAtlasSegLib.study.measuring import measure_member

            measure_member(
                plan.output,
                member,
                scan=None,
                scan_hint=scan.source,
                series=plan.request.series,
                images=scan.measures,
                groups=lambda table: with_groups(table, library.table, partial=bool(plan.request.structures)),
                fingerprint=measuring_fingerprint(scan, plan.request),
                progress=progress.also(lambda event: warnings.append(event.text) if event.kind == "warning" else None),
            )
        return Finished(member.result(plan.output).record()["quality"]["status"], tuple(warnings))


def label_scan(plan: Plan, library: AtlasLibrary, scan: StudyScan, progress: Progress) -> Result:
    from MultiAtlasSegLib.pipeline.segment import segment

    return segment(
        scan.source,
        library,
        settings=plan.settings,
        structures=plan.request.structures,
        second_channel=scan.images.get("second_channel"),
        mask=scan.images.get("mask"),
        lesion=scan.images.get("lesion"),
        initial_labels=scan.images.get("initial_labels"),
        measure=scan.measures,
        series=plan.request.series if scan.dicom else None,
        threads=plan.threads,
        backend=plan.backend,
        progress=progress,
    )


def store_result(
    plan: Plan, scan: StudyScan, inputs: Mapping[str, Any], result: Result, progress: Progress
) -> Finished:
    """Write a result with its receipt, while holding that receipt's lock. `inputs` is from `describe_inputs`."""
    from MultiAtlasSegLib.report.review_sheet import review_sheet
    from MultiAtlasSegLib.report.scan import ranked_findings
    from MultiAtlasSegLib.report.slices import thumbnail

    receipt, folder = plan.receipt(scan), plan.output / scan.folder
    warnings = [
        f"quality check failed: {text}" if severity == "fail" else text
        for severity, text in ranked_findings(result.record)
        if severity != "note"
    ]
    with contextlib.suppress(InputError):
        warnings += _losses(Member.of(scan, plan.output).result(plan.output).record(), result.record)
    if kept := receipt.keep_changed_result():
        warnings.append(
            f"its earlier result had been changed or corrected, and is set aside in {kept}. A correction stays once "
            "measure has taken it in, for as long as the scan, the library and the settings are the same."
        )
    receipt.issue(inputs, result.record, thumbnail(result.scan, result.labels, result.table))
    sheet = review_sheet(result.scan, result.labels, result.table)
    pictured = replace(result, _files={**result._files, REVIEW_NAME: partial(write_bytes, sheet)})
    with with_sidecars(plan.output, scan, result):
        pictured.write(folder, names=scan.output_name, progress=progress, keep_corrections=False)
    receipt.sign()
    return Finished(result.status, tuple(warnings))


def _losses(earlier: Mapping[str, Any], record: Mapping[str, Any]) -> Iterator[str]:
    """Say what a scan's earlier result had, and the one that replaces it lacks."""
    before, after = ({row["image"] for row in each.get("statistics", ())} for each in (earlier, record))
    for image in sorted(before - after):
        yield f"it was labelled again, and has no statistics of {image} now. Run measure with --measure {image}=IMAGE."
    before, after = (each.get("details", {}).keys() for each in (earlier, record))
    if "longitudinal" in before - after:
        yield "it had been labelled with its subject's other visits, and now is not. Give --longitudinal for that."


def without_source(text: str, scan: StudyScan) -> str:
    """Replace the paths of a scan's DICOM inputs in a message by the scan's name: they often hold the patient's."""
    for role, path in (*scan.images.items(), *scan.measures.items()):
        with contextlib.suppress(InputError):
            if scan.dicom or path.is_dir() or is_dicom_file(path):
                text = without_paths(text, path, f"the {role.replace('_', ' ')} of {scan.name}")
    return without_paths(text, scan.source, scan.name) if scan.dicom else text
