"""Finding the scans of a BIDS dataset, and naming their results as BIDS derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError, first_names
from MultiAtlasSegLib.core.progress import Progress


@dataclass(frozen=True)
class Derivative:
    """An image that BIDS has a name for: what follows the scan's entities, and what its sidecar says."""

    ending: str
    description: str
    mask_type: str | None = None


DESCRIPTION = "dataset_description.json"
# By the name of `segment`'s NAME.nii.gz. Every other output keeps its name, and is listed in .bidsignore.
IMAGES = {
    "labels": Derivative("dseg", "Structures labelled by multi-atlas segmentation."),
    "confidence": Derivative("desc-confidence_probseg", "The confidence in each voxel's label, from 0 to 1."),
    "brain_mask": Derivative("desc-brain_mask", "The brain, without the skull.", "Brain"),
    "intracranial_mask": Derivative("desc-intracranial_mask", "The inside of the skull.", "ROI"),
    "corrected": Derivative("desc-preproc_{suffix}", "The scan, corrected for its bias field."),
    "tissues": Derivative("desc-tissues_dseg", "Cerebrospinal fluid, grey matter and white matter."),
}
_ENDINGS = {
    **{f"{name}.nii.gz": f"{image.ending}.nii.gz" for name, image in IMAGES.items()},
    "labels.seg.nrrd": "dseg.seg.nrrd",
    "tissue_volumes.csv": "desc-tissues_volumes.csv",
}
_NOT_MAGNITUDE = ("_part-phase_", "_part-real_", "_part-imag_")


def is_bids(folder: Path) -> bool:
    """Tell whether a folder is a BIDS dataset, or one subject of it."""
    root = folder.parent if folder.name.startswith("sub-") and not (folder / DESCRIPTION).is_file() else folder
    return folder.is_dir() and (root / DESCRIPTION).is_file()


def bids_scans(folders: Sequence[Path], suffix: str, progress: Progress) -> list[tuple[Path, Path, str]]:
    """Return each anatomical scan with this suffix, its folder inside the dataset, and its entities."""
    subjects = sorted(
        {
            subject
            for folder in folders
            for subject in (folder.glob("sub-*") if (folder / DESCRIPTION).is_file() else [folder])
            if subject.is_dir()
        }
    )
    if len({subject.parent for subject in subjects}) > 1:
        raise InputError("the scans lie in several BIDS datasets. Run one batch for each, with its own output folder.")
    found: dict[str, tuple[Path, Path, str]] = {}
    lacking = []
    for subject in subjects:
        for visit in [subject, *sorted(path for path in subject.glob("ses-*") if path.is_dir())]:
            files = [
                file
                for file in sorted((visit / "anat").glob("sub-*"))
                if file.name.endswith((f"_{suffix}.nii", f"_{suffix}.nii.gz"))
                and not any(part in file.name for part in _NOT_MAGNITUDE)
            ]
            if not files and not any(visit.glob("ses-*")):
                lacking.append(visit.relative_to(subject.parent).as_posix())
            for file in files:
                entities = file.name.rpartition("_")[0]
                if entities in found:
                    progress.warn(f"{file} is left out: it has the same BIDS name as {found[entities][0]}.")
                found.setdefault(entities, (file, file.parent.relative_to(subject.parent), entities))
    if not found:
        raise InputError(
            f"the BIDS dataset {folders[0]} has no anat/*_{suffix}.nii.gz. Name another contrast with --bids-suffix."
        )
    if lacking:
        progress.warn(f"no {suffix} scan in {first_names(lacking)}.")
    return list(found.values())


def derivative_name(entities: str, suffix: str, name: str) -> str:
    """Return the BIDS name of one of `segment`'s outputs. A name has one `desc`, so ours joins the scan's."""
    ending = _ENDINGS.get(name, name).format(suffix=suffix)
    if ending.startswith("desc-") and "_desc-" in entities:
        entities, _, described = entities.rpartition("_desc-")
        ending = ending.replace("desc-", f"desc-{described}")
    return f"{entities}_{ending}"
