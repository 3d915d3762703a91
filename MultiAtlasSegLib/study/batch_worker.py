"""What a worker does for one scan of a batch."""

from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.privacy import without_paths
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.study.derivatives import with_sidecars
from MultiAtlasSegLib.study.inputs import RECEIPTS, StudyScan
from MultiAtlasSegLib.study.receipts import Receipt


@dataclass(frozen=True)
class Plan:
    """All that the scans of a batch have in common. `key` is a hash of whatever in it can change a result."""

    output: Path
    library_folder: Path
    atlas_ids: tuple[str, ...]
    library_hash: str
    settings: Settings
    structures: tuple[int, ...]
    series: str | None
    backend: str
    threads: int
    key: str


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
    if library.content_hash != plan.library_hash:
        raise InputError(f"{plan.library_folder} changed while the batch ran, or differs on a worker. Run it again.")
    return plan, library


def segment_scan(opened: tuple[Plan, AtlasLibrary], scan: StudyScan, progress: Progress) -> Finished:
    """Segment a scan, and write its result with a receipt."""
    from MultiAtlasSegLib.pipeline.segment import segment
    from MultiAtlasSegLib.report.scan import ranked_findings
    from MultiAtlasSegLib.report.slices import thumbnail

    plan, library = opened
    receipt = Receipt(plan.output, scan)
    fingerprint = receipt.scan_fingerprint()
    result = segment(
        scan.source,
        library,
        settings=plan.settings,
        structures=plan.structures,
        series=plan.series if scan.dicom else None,
        threads=plan.threads,
        backend=plan.backend,
        progress=progress.part(0, 0.95),
    )
    warnings = [
        f"quality check failed: {text}" if severity == "fail" else text
        for severity, text in ranked_findings(result.record)
        if severity != "note"
    ]
    if kept := receipt.keep_changed_outputs():
        warnings.append(f"some outputs had been changed since they were written. Those are now in {kept}.")
    receipt.issue(plan.key, fingerprint, result.record, thumbnail(result.scan, result.labels, result.table))
    with with_sidecars(plan.output, scan, result):
        result.write(plan.output / scan.folder, names=scan.output_name, progress=progress.part(0.95, 1))
    receipt.sign()
    return Finished(result.status, tuple(warnings))


def without_source(text: str, scan: StudyScan) -> str:
    """Replace a DICOM scan's paths in a message by the scan's name: they often hold the patient's."""
    return without_paths(text, scan.source, scan.name) if scan.dicom else text
