"""Segmenting one scan."""

import platform
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import Finding, Job, Labelling, RunLog, Subject
from MultiAtlasSegLib.core.blas import one_blas_thread
from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Event, Progress
from MultiAtlasSegLib.core.rows import Rows
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.io.foreign import ImageLike
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.images import MeasuredImage
from MultiAtlasSegLib.measures.intracranial.measure import measure_intracranial
from MultiAtlasSegLib.measures.tables import table_record
from MultiAtlasSegLib.measures.totals import with_groups
from MultiAtlasSegLib.measures.volumes import Structure
from MultiAtlasSegLib.methods.registry import STAGES, chosen_methods
from MultiAtlasSegLib.pipeline.inputs import InputReader
from MultiAtlasSegLib.pipeline.labelling import label_sides, make_job
from MultiAtlasSegLib.pipeline.outcome import conclude
from MultiAtlasSegLib.pipeline.probabilities import requested_codes
from MultiAtlasSegLib.pipeline.result import Result
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.stored_result import FORMAT_VERSION, labels_hash
from MultiAtlasSegLib.version import __version__


@one_blas_thread()
def segment(
    scan: ImageLike,
    atlases: StrPath | AtlasLibrary,
    *,
    settings: Settings | str = "default",
    structures: Iterable[str | int] = (),
    only: Iterable[str] = (),
    exclude: Iterable[str] = (),
    second_channel: ImageLike | None = None,
    mask: ImageLike | None = None,
    initial_labels: ImageLike | None = None,
    series: str | None = None,
    threads: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
    lesion: ImageLike | None = None,
    roi: Sequence[float] | None = None,
    dicom_seg: bool = False,
    measure: Mapping[str, ImageLike] | None = None,
) -> Result:
    """Label a scan from a library of atlases. Nothing is written: call `write` on the result, and check its `status`.

    Args:
        scan: A 3D image file, a DICOM folder, or an image in memory: a `Scan`, nibabel's or SimpleITK's.
            Every other image may be given in the same ways.
        atlases: A library's folder, a name in the catalog, or an `AtlasLibrary`.
        settings: A recipe's name, or `Settings`.
        structures: Names or ids. The work is limited to a box around them. Default: all.
        only: Ids of the atlases to use. Default: all.
        exclude: Ids of atlases to leave out, also of all that is derived or learned.
        second_channel: Another contrast of the same subject, on any grid of the scan's world.
        mask: Non-zero where the anatomy is, on any grid of the scan's world. It replaces skull stripping, and
            nothing outside it is labelled.
        initial_labels: Another tool's labels of the scan, for a registration that starts from them.
        series: The number or description of one series of a DICOM folder.
        threads: Default: every core. It never changes a label.
        backend: `numba`, `numpy`, or `auto` for the first where it is installed.
        progress: Receives progress, notes and warnings, and can cancel the run.
        lesion: Non-zero in a lesion, on any grid of the scan's world. It takes no part in the registration, and is
            not labelled.
        roi: A box in which the middle of the labelled region lies, as a hint for finding it: its centre's R, A and S,
            then its three sizes, in the scan's world in mm.
        dicom_seg: Sets `output.dicom_seg`: for a DICOM scan, `write` adds a DICOM SEG, which names the patient.
        measure: Other images by name, such as `{"FA": "fa.nii.gz"}`, on any grid of the scan's world. The result's
            `statistics` describe them in each structure.

    Raises:
        InputError: An input is refused.
        Cancelled: After `progress.cancel()`.
    """
    progress = progress or Progress()
    settings = Settings.recipe(settings) if isinstance(settings, str) else settings
    settings = settings.with_values({"output.dicom_seg": True}) if dicom_seg else settings
    library = atlases if isinstance(atlases, AtlasLibrary) else AtlasLibrary(atlases)
    compute = Backend.choose(backend, threads)
    with compute.announcing_compilation(progress):
        run = open_run(
            scan,
            library.subset(only=only, exclude=exclude),
            settings,
            compute,
            progress.part(0, 0.04),
            structures=structures,
            second_channel=second_channel,
            mask=mask,
            initial_labels=initial_labels,
            series=series,
            lesion=lesion,
            roi=roi,
            measure=measure,
        )
        labellings = label_sides(run.subject, run.job, run.recording(progress).part(0.04, 0.97))
    return finish_run(run, labellings, progress.part(0.97, 1))


@dataclass(frozen=True, eq=False)
class Run:
    """A scan that has been read, with all else that its result needs besides labels."""

    subject: Subject
    job: Job
    settings: Settings
    reader: InputReader
    measured: Sequence[MeasuredImage]
    seg_writer: Callable[[LabelMap, LabelTable, Path], None] | None
    messages: list[Event]

    def recording(self, progress: Progress) -> Progress:
        """Return a progress whose notes and warnings also go into this run's record."""
        return _recording(progress, self.messages)


def _recording(progress: Progress, messages: list[Event]) -> Progress:
    return progress.also(lambda event: None if event.kind == "progress" else messages.append(event))


def open_run(
    scan: ImageLike,
    library: AtlasLibrary,
    settings: Settings,
    compute: Backend,
    progress: Progress,
    *,
    structures: Iterable[str | int] = (),
    second_channel: ImageLike | None = None,
    mask: ImageLike | None = None,
    initial_labels: ImageLike | None = None,
    series: str | None = None,
    lesion: ImageLike | None = None,
    roi: Sequence[float] | None = None,
    measure: Mapping[str, ImageLike] | None = None,
) -> Run:
    """Read the inputs of `segment`."""
    messages: list[Event] = []
    progress, log = _recording(progress, messages), RunLog()
    with log.timing("read"):
        reader = InputReader(compute, progress.part(0, 0.25, "Reading the scan"))
        image = reader.scan("scan", scan, series=series)
        grid = image.grid
        seg_writer = reader.dicom_seg_writer(scan, series=series) if settings["output.dicom_seg"] else None
        library.prepare(compute, progress.part(0.25, 1, "Reading the atlases"))
        job = replace(make_job(library, settings, compute, structure_codes(structures, library.table)), log=log)
        requested_codes(job)  # refused now, and not after the labelling
        subject = Subject(
            image,
            second_channel=None if second_channel is None else reader.second_channel(second_channel, grid),
            mask=None if mask is None else reader.mask(mask, grid),
            initial_labels=None if initial_labels is None else reader.initial_labels(initial_labels, grid, library),
            lesion=None if lesion is None else reader.mask(lesion, grid, role="lesion"),
            roi_mm=None if roi is None else reader.roi(roi, grid),
        )
        measured = [reader.measured(name, given, grid) for name, given in (measure or {}).items()]
    _warn_about_inputs(subject, job, reader.records["scan"]["sha256"], progress)
    return Run(subject, job, settings, reader, measured, seg_writer, messages)


def finish_run(run: Run, labellings: Sequence[Labelling], progress: Progress) -> Result:
    """Measure and check a run's labellings, whose jobs share its log."""
    subject, job, reader, progress = run.subject, run.job, run.reader, run.recording(progress)
    log, library, compute, grid = job.log, job.library, job.backend, subject.scan.grid
    with log.timing("measure"):
        measure_intracranial(subject.scan, labellings[0].whole.brain, job, progress.part(0, 0.4, "Measuring"))
        step = progress.part(0.4, 1, "Measuring")
        outcome = conclude(subject, labellings, step)
        images = {name: on_grid(extra, grid, compute) for name, extra in log.images.items()}
        table = with_groups(outcome.table, library.table, partial=bool(job.structures))
        statistics = [asdict(row) for each in run.measured for row in each.statistics(outcome.labels, table, step)]
    step.update(1)

    messages = [replace(event, text=reader.publishable(event.text)) for event in run.messages]
    inputs = {**reader.records, "library": {"name": library.folder.name, "sha256": library.content_hash}}
    record = run_record(inputs, run.settings, labellings, outcome.structures, outcome.findings, messages)
    record |= {
        "label_table": table_record(table),
        "labels_sha256": labels_hash(outcome.labels),
        "statistics": statistics,
    }
    return Result(
        scan=subject.scan,
        labels=outcome.labels,
        confidence=outcome.confidence,
        table=table,
        structures=Rows(Structure, outcome.structures),
        findings=outcome.findings,
        images=images,
        record=record,
        _files=log.files,
        _inputs=(*reader.files, *library.files),
        _dicom_seg=run.seg_writer,
        _sources=reader.sources,
        _probabilities=outcome.probabilities,
    )


def structure_codes(structures: Iterable[str | int], table: LabelTable) -> tuple[int, ...]:
    """Return the codes of structures given by name or id."""
    wanted = [structures] if isinstance(structures, str | int) else structures
    labels = [table.find(structure) for structure in wanted]
    if ignored := next((label for label in labels if label.ignore), None):
        raise SettingsError(f"{ignored.name} ({ignored.id}) is no structure: labels.tsv marks it as ignore.")
    return tuple(sorted({table.code(label.id) for label in labels}))


def _warn_about_inputs(subject: Subject, job: Job, scan_hash: str, progress: Progress) -> None:
    def using(ability: str) -> str:
        return " or ".join(method.name for method in STAGES["registration"].methods if getattr(method, ability))

    method = chosen_methods(job.settings).registration
    for name in job.library.ids:
        if job.library.image_hash(name) == scan_hash:
            progress.warn(f"the scan is the library's atlas {name}. For a fair test of accuracy, exclude that atlas.")
    if subject.second_channel is not None and not (method.uses_second_channel and job.library.has_second_channel):
        progress.warn(
            "the second channel takes no part in the registration. That needs images2/ for every atlas, and "
            f"registration.method={using('uses_second_channel')}. "
            "Skull stripping and tissue classes use it where they run."
        )
    if subject.initial_labels is not None and not method.uses_initial_labels:
        progress.warn(
            f"the initial labels are not used. That needs registration.method={using('uses_initial_labels')}."
        )


def run_record(
    inputs: dict[str, dict[str, str]],
    settings: Settings,
    labellings: Sequence[Labelling],
    structures: Sequence[Structure],
    findings: Sequence[Finding],
    messages: Sequence[Event],
) -> dict[str, Any]:
    """Return the content of run.json."""
    job = labellings[0].job
    return {
        "format_version": FORMAT_VERSION,
        "versions": _versions(job.backend),
        "inputs": inputs,
        "recipe": settings.recipe_name,
        "backend": job.backend.name,
        "threads": job.backend.threads,
        "settings": settings.by_section(),
        "methods": job.log.methods,
        "atlases": [
            {"id": a.id, "mirrored": a.mirrored, "weight": a.weight, "similarity": round(a.similarity, 4)}
            for labelling in labellings
            for a in labelling.atlases
        ],
        "structures": [asdict(structure) for structure in structures],
        "stage_seconds": {stage: round(seconds, 3) for stage, seconds in job.log.stage_seconds.items()},
        "notes": [event.text for event in messages if event.kind == "note"],
        "warnings": [event.text for event in messages if event.kind == "warning"],
        "quality": {
            "status": findings[0].severity if findings else "ok",
            "findings": [asdict(finding) for finding in findings],
        },
        "details": job.log.details,
    }


def _itk_version() -> str:
    """Read it from the package's record where there is one: most runs do not load ITK, which is slow and large."""
    import importlib.metadata

    try:
        return importlib.metadata.version("SimpleITK")
    except importlib.metadata.PackageNotFoundError:
        import SimpleITK as sitk

        return str(sitk.Version.VersionString())


def _versions(backend: Backend) -> dict[str, str]:
    import scipy

    used = ["numpy", "numba"] if backend.name == "numba" else ["numpy"]
    return {
        "multiatlasseg": __version__,
        "python": platform.python_version(),
        "scipy": scipy.__version__,
        "SimpleITK": _itk_version(),
        **{name: sys.modules[name].__version__ for name in used},
    }
