"""Confidence-weighted LDDMM (Khan et al.).

`plan` settles the structures and the scan's initial segmentation. Once atlases are chosen, `adapt` trains for them and
swaps in their corrected labels, and the `registrar` registers them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.context import AtlasSet, Finding, Job, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import InnerProgress, Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.base import Registrar, Registration
from MultiAtlasSegLib.methods.registration.lddmm.boxes import hemispheres, register_boxes
from MultiAtlasSegLib.methods.registration.lddmm.model import Model
from MultiAtlasSegLib.methods.registration.lddmm.options import LddmmOptions
from MultiAtlasSegLib.methods.registration.lddmm.saved_maps import MAPS_FOLDER, SavedMaps
from MultiAtlasSegLib.methods.registration.lddmm.structures import compact_structures
from MultiAtlasSegLib.methods.registration.lddmm.training_set import evenly, fast_labels

_STRUCTURES_VERSION = 1
_MEASURED_ATLASES = 5
_BEG = Citation(
    "beg",
    "Beg et al. 2005",
    "Beg MF, Miller MI, Trouvé A, Younes L. Computing large deformation metric mappings via geodesic flows of "
    "diffeomorphisms. Int J Comput Vis 61(2):139-157, 2005.",
)
_KHAN = Citation(
    "khan",
    "Khan et al.",
    "Khan AR, Chung MK, Beg MF. Robust atlas-based brain segmentation using multi-structure confidence-weighted "
    "registration.",
)


@dataclass(frozen=True)
class LddmmRegistration(LddmmOptions, Registration):
    name = "lddmm"
    sentence = (
        "The atlases were aligned affinely, then deformed in a box around the structures by large deformation "
        "diffeomorphic metric mapping [beg khan]{lddmm}."
    )
    citations = (_BEG, _KHAN)
    outputs = (MAPS_FOLDER,)
    uses_initial_labels, is_pairwise = True, False

    @classmethod
    def describe(cls, settings: Mapping[str, Any], details: Mapping[str, Any]) -> str:
        text = cls.sentence
        if source := details.get("initial_labels"):
            origin = (
                "a given initial segmentation"
                if source == "given"
                else f"an initial segmentation by the recipe {source}"
            )
            weighting = ", weighted by its segmentation confidence map" if details.get("confidence_maps") else ""
            text += f" Each structure of {origin} was a further channel{weighting}."
        if details.get("atlas_correction"):
            text += " Each atlas's labels were first corrected by registration to the other atlases."
        return text

    @property
    def learns(self) -> bool:
        return self.atlas_correction or self.channel_weight > 0

    def planning_share(self, job: Job) -> float:
        return 0.4

    def plan(self, subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
        """Return the subject with its initial segmentation, and the job with its structures and no open setting."""
        job = _resolved(job, progress, scan_has_labels=subject.initial_labels is not None)
        model, table = Model(job, progress), job.library.table
        if self.save_confidence_maps and model.maps is None:
            progress.warn("no confidence maps are written, since this run uses none.")
        if model.maps is not None and (lacking := sorted(set(job.structures) - set(model.maps.codes))):
            progress.warn(
                f"lddmm.confidence_library has no map for {_names(lacking, job)}: they count in full everywhere."
            )
        if job.atlases.contrasts > 1 and (model.has_channels or model.corrects):
            progress.warn(
                "the library mixes contrasts, and LDDMM trains by registering its atlases to each other as they are. "
                "Choose those of one contrast with --only; run.json lists the groups."
            )

        initial = subject.initial_labels if model.has_channels else None
        if model.has_channels and not model.training.given:
            step = progress.part(0, 1, "Making the initial segmentation")
            initial = fast_labels(subject, replace(job, structures=model.training.structures), InnerProgress(step))
            initial = on_grid(initial, subject.scan.grid, job.backend)
        elif initial is not None:
            _check_given(initial, job)
        job.log.details["lddmm"] = {
            "structures": [table.by_code(code).id for code in job.structures],
            "initial_labels": job.settings["lddmm.initial_labels"] if model.has_channels else None,
            "confidence_maps": model.maps is not None,
            "atlas_correction": model.corrects,
        }
        return replace(subject, initial_labels=initial), job

    def adapt(self, atlas_ids: Sequence[str], job: Job, progress: Progress) -> AtlasSet:
        """Train for the chosen atlases, and return them with their corrected labels."""
        model = Model(job, progress)
        key = f"corrected labels {key_hash(model.maps and model.maps.key)}"
        return job.atlases.changed(_CorrectedLabels(model.train(atlas_ids, progress), key, job.backend))

    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        model, backend, initial = Model(job, progress), job.backend, subject.initial_labels
        saved = SavedMaps(initial, job) if initial is not None and self.save_confidence_maps else None

        def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
            atlas, maps = model.equipped(atlas, progress.silent())
            scan_to_atlas = register_boxes(
                atlas,
                subject.scan,
                initial,
                np.linalg.inv(start.affine),
                groups=hemispheres(job.structures, job.library.table),
                confidence=maps,
                options=model.options,
                backend=backend,
                progress=progress,
            ).scan_to_atlas(subject.scan.grid, backend)
            if saved is not None:
                saved.add(atlas.name, maps, scan_to_atlas)
            return scan_to_atlas

        return register

    def train(self, job: Job, progress: Progress) -> str | None:
        """Train for every atlas, since any may be chosen."""
        job = _resolved(job, progress, scan_has_labels=None)
        model = Model(job, progress)
        model.train(job.library.ids, progress)
        made = {
            "initial segmentations": model.has_channels and not model.training.given,
            "confidence maps": model.maps is not None,
            "corrected atlases": model.corrects,
        }
        return ", ".join(name for name, done in made.items() if done) or None


@dataclass(frozen=True, eq=False)
class _CorrectedLabels:
    """Replaces each atlas's labels inside the box that is given for its id."""

    boxes: Mapping[str, LabelMap]
    key: str
    backend: Backend

    def apply(self, atlas: Atlas) -> Atlas:
        if atlas.id not in self.boxes:
            return atlas
        box, grid = self.boxes[atlas.id], atlas.labels.grid
        inside = on_grid(box.with_voxels(np.ones_like(box.voxels)), grid, self.backend).voxels
        codes = np.where(inside, on_grid(box, grid, self.backend).voxels, atlas.labels.voxels)
        return replace(atlas, labels=LabelMap(codes, grid))


def _resolved(job: Job, progress: Progress, *, scan_has_labels: bool | None) -> Job:
    """Choose the structures and the source of the initial segmentations. In training there is no scan."""
    library, settings = job.library, job.settings.options(LddmmOptions)
    if not job.structures:
        job = replace(job, structures=_compact_structures(job, progress))
        progress.note(f"LDDMM labels the compact structures: {_names(job.structures, job)}. --structures picks others.")
    if settings.channel_weight == 0:
        if scan_has_labels:
            progress.warn("the initial labels are not used, since lddmm.channel_weight is 0.")
        return job

    offered = library.has_initial_labels if scan_has_labels is None else scan_has_labels
    source = settings.initial_labels.replace("auto", "given" if offered else "fast")
    if source == "given" and scan_has_labels is False:
        raise SettingsError("lddmm.initial_labels is given, but the scan has none. Add --initial-labels, or set auto.")
    if source == "given" and not library.has_initial_labels:
        lacking = [name for name in library.ids if library.atlas_files(name).initial_labels is None]
        raise InputError(
            f"{library.folder / 'initial'} has no labels for {len(lacking)} of the {len(library)} atlases, such as "
            f"{lacking[0]}. One tool must segment the scan and every atlas: add its labels there, or give none."
        )
    if source == "fast" and scan_has_labels:
        progress.warn("the initial labels are not used, since lddmm.initial_labels is fast.")
    values: dict[str, str | float] = {"lddmm.initial_labels": source}
    if source == "fast" and len(library) < 2:
        progress.warn("LDDMM runs on intensities alone: an atlas's initial segmentation takes other atlases.")
        values["lddmm.channel_weight"] = 0.0
    return job.with_values(values)


def _compact_structures(job: Job, progress: Progress) -> tuple[int, ...]:
    library = job.library

    def choose() -> dict[str, np.ndarray]:
        atlases = [library.load(name) for name in evenly(library.ids, _MEASURED_ATLASES)]
        return {"codes": np.array(compact_structures(atlases, library.table), np.int64)}

    stored = Cache().fetch("lddmm-structures", _STRUCTURES_VERSION, library.content_hash, choose, progress)
    return tuple(stored["codes"].tolist())


def _check_given(initial: LabelMap, job: Job) -> None:
    """Report structures that the scan's initial labels lack: most often, `initial_index` is wrong or missing."""
    counts = np.bincount(initial.voxels.ravel(), minlength=job.library.table.code_count)
    if lacking := [code for code in job.structures if not counts[code]]:
        message = (
            f"the initial labels lack {_names(lacking, job)}, so only intensities guide them. "
            "Check the column initial_index of the library's labels.tsv."
        )
        ids = tuple(job.library.table.by_code(code).id for code in lacking)
        job.log.findings.append(Finding("warn", "initial-labels-missing", message, ids))


def _names(codes: Sequence[int], job: Job) -> str:
    return ", ".join(job.library.table.by_code(code).name for code in codes)
