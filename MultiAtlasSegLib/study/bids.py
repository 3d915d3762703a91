"""Finding the scans of a BIDS dataset, and naming their results as BIDS derivatives."""

from collections.abc import Sequence
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE, Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.label_tables import write_label_table
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.io.versions import read_json, write_json
from MultiAtlasSegLib.version import __version__

DESCRIPTION = "dataset_description.json"
_PROGRAM = "MultiAtlasSeg"
_ENDINGS = {
    "labels.nii.gz": "dseg.nii.gz",
    "labels.seg.nrrd": "dseg.seg.nrrd",
    "confidence.nii.gz": "desc-confidence_probseg.nii.gz",
    "brain_mask.nii.gz": "desc-brain_mask.nii.gz",
    "corrected.nii.gz": "desc-preproc_{suffix}.nii.gz",
    "tissues.nii.gz": "desc-tissues_dseg.nii.gz",
    "tissue_volumes.csv": "desc-tissues_volumes.csv",
}
_NOT_BIDS = (
    "*.html",
    "*.csv",
    "*.seg.nrrd",
    "*_run.json",
    "*_common_space",
    "*_transforms",
    "*_warped_atlases",
    "*_confidence_maps",
    "changed",
)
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
        progress.warn(f"no {suffix} scan in {', '.join(lacking[:10])}{' and more' * (len(lacking) > 10)}.")
    return list(found.values())


def derivative_name(entities: str, suffix: str, name: str) -> str:
    """Return the BIDS name of one of `segment`'s outputs. A name has one `desc`, so ours joins the scan's."""
    ending = _ENDINGS.get(name, name).format(suffix=suffix)
    if ending.startswith("desc-") and "_desc-" in entities:
        entities, _, described = entities.rpartition("_desc-")
        ending = ending.replace("desc-", f"desc-{described}")
    return f"{entities}_{ending}"


def check_derivatives_folder(folder: Path) -> None:
    """Refuse to write into a dataset that this program did not make."""
    if (folder / DESCRIPTION).exists():
        makers = read_json(folder / DESCRIPTION).get("GeneratedBy")
        if not (isinstance(makers, list) and any(isinstance(m, dict) and m.get("Name") == _PROGRAM for m in makers)):
            raise InputError(f"{folder} is another BIDS dataset. Write to {folder / 'derivatives' / 'multiatlasseg'}.")


def describe_derivatives(folder: Path, table: LabelTable) -> None:
    """Write the files that make a folder a BIDS derivative dataset."""
    maker = {"Name": _PROGRAM, "Version": __version__}
    description = {"Name": f"{_PROGRAM} labels", "BIDSVersion": "1.8.0", "DatasetType": "derivative"}
    write_json(folder / DESCRIPTION, {**description, "GeneratedBy": [maker]})
    write_text(folder / ".bidsignore", "\n".join(_NOT_BIDS) + "\n")
    write_label_table(LabelTable(Label(label.id, label.name, label.rgb) for label in table), folder / "dseg.tsv")


def describe_tissues(path: Path) -> None:
    """Name the tissue classes beside their map, which would otherwise inherit the structures' names."""
    names = {CSF: "Cerebrospinal Fluid", GREY: "Gray Matter", WHITE: "White Matter"}
    write_label_table(LabelTable(Label(*item) for item in names.items()), path)
