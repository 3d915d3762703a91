"""Which files are images, and which files belong together."""

import os
import re
from pathlib import Path

StrPath = str | os.PathLike[str]

NIFTI_SUFFIXES = (".nii.gz", ".nii", ".hdr.gz", ".hdr", ".img.gz", ".img")
MGH_SUFFIXES = (".mgz", ".mgh.gz", ".mgh")
NRRD_SUFFIXES = (".seg.nrrd", ".seg.nhdr", ".nrrd", ".nhdr")
METAIMAGE_SUFFIXES = (".mha", ".mhd")
DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
IMAGE_SUFFIXES = NIFTI_SUFFIXES + MGH_SUFFIXES + NRRD_SUFFIXES + METAIMAGE_SUFFIXES + DICOM_SUFFIXES

_HEADER_BYTES = 4 * 2**20
_DATA_FILE = re.compile(rb"^(?:data ?file: |ElementDataFile *= *)(.+?)\s*$", re.MULTILINE | re.IGNORECASE)


def image_suffix(path: StrPath) -> str:
    """Return a file's image extension in lower case, or '' if it has none."""
    name = Path(path).name.lower()
    return next((suffix for suffix in IMAGE_SUFFIXES if name.endswith(suffix)), "")


def image_stem(path: StrPath) -> str:
    """Return a file's name without its image extension: 'a.b' for 'a.b.nii.gz'. A folder keeps its name."""
    name = Path(os.path.abspath(path)).name
    return name[: len(name) - len(image_suffix(name))] or name


def is_image_file(path: StrPath) -> bool:
    """Tell by its name whether a file is an image to list. Hidden files are not, nor is the .img beside a .hdr."""
    path = Path(path)
    suffix = image_suffix(path)
    if not suffix or path.name.startswith(".") or path.is_dir():
        return False
    return not suffix.startswith(".img") or pair_file(path, ".hdr") is None


def pair_file(path: Path, suffix: str) -> Path | None:
    """Return the file beside an image that has its stem and this extension, gzipped or not, in any letter case."""
    stem = image_stem(path)
    endings = (suffix + ".gz", suffix) if path.name.lower().endswith(".gz") else (suffix, suffix + ".gz")
    try:
        found = {name[len(stem) :].lower(): name for name in os.listdir(path.parent) if name.startswith(stem)}
    except OSError:
        return None
    return next((path.with_name(found[ending]) for ending in endings if ending in found), None)


def companion_files(path: StrPath) -> list[Path]:
    """Return the other files that an image needs: a header's data files, the header of an .img, SPM's .mat."""
    path = Path(path)
    suffix = image_suffix(path)
    if suffix.startswith((".hdr", ".img")):
        other = pair_file(path, ".img" if suffix.startswith(".hdr") else ".hdr")
        return [file for file in (other, pair_file(path, ".mat")) if file]
    if suffix.endswith((".nhdr", ".mhd")):
        return _detached_data_files(path)
    return []


def _detached_data_files(path: Path) -> list[Path]:
    """NRRD and MetaImage headers both name one file, a list of files, or a numbered pattern."""
    try:
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
    except OSError:
        return []
    found = _DATA_FILE.search(header)
    if found is None or found[1].upper() == b"LOCAL":
        return []
    value = os.fsdecode(found[1])
    names = [value]
    if value.split()[:1] == ["LIST"]:
        names = [os.fsdecode(line.strip()) for line in header[found.end() :].splitlines() if line.strip()]
    elif pattern := re.fullmatch(r"([^%]*%\d{0,2}d[^%\s]*) +(\d{1,5}) +(\d{1,5}) +(-?[1-9]\d{0,4})( +\d)?", value):
        first, last, step = (int(number) for number in pattern.group(2, 3, 4))
        names = [pattern[1] % number for number in range(first, last + (1 if step > 0 else -1), step)]
    return [path.parent / name for name in names if "\0" not in name]
