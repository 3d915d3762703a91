"""Which files are images, and which files belong together."""

import contextlib
import os
import re
import zlib
from pathlib import Path
from typing import Literal

StrPath = str | os.PathLike[str]
Format = Literal["NIfTI", "MGH", "NRRD", "MetaImage", "MINC", "DICOM"]

NIFTI_SUFFIXES = (".nii.gz", ".nii", ".hdr.gz", ".hdr", ".img.gz", ".img")
MGH_SUFFIXES = (".mgz", ".mgh.gz", ".mgh")
NRRD_SUFFIXES = (".seg.nrrd", ".seg.nhdr", ".nrrd", ".nhdr")
METAIMAGE_SUFFIXES = (".mha", ".mhd")
MINC_SUFFIXES = (".mnc.gz", ".mnc", ".mnc2")
DICOM_SUFFIXES = (".dcm.gz", ".dcm", ".dicom", ".ima")
IMAGE_SUFFIXES = NIFTI_SUFFIXES + MGH_SUFFIXES + NRRD_SUFFIXES + METAIMAGE_SUFFIXES + MINC_SUFFIXES + DICOM_SUFFIXES
GZIP_MAGIC = b"\x1f\x8b"

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "NIfTI": NIFTI_SUFFIXES,
    "MGH": MGH_SUFFIXES,
    "NRRD": NRRD_SUFFIXES,
    "MetaImage": METAIMAGE_SUFFIXES,
    "MINC": MINC_SUFFIXES,
}
_SIGNATURES: tuple[tuple[Format, bytes], ...] = (
    ("NRRD", rb"NRRD00"),
    ("MINC", rb"\x89HDF\r\n\x1a\n|CDF[\x01\x02]"),
    ("NIfTI", rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|(\x1c\x02\0\0|\0\0\x02\x1c)n\+2\0"),
    ("MGH", rb"\0\0\0\x01(\0\0(?!\0\0)..){4}\0\0\0[\0\x01\x03\x04\n]"),  # version, four sizes, voxel type
    ("MetaImage", rb"(\w+ *=[^\n]*\n)*NDims *="),
    # Old DICOM files have no preamble, and begin with a low element of group 0002 or 0008.
    ("DICOM", rb"[\x02\x08]\0[\0\x01\x05\x08\x12\x16]\0.{128}"),
)
_START_BYTES = 2048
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


def first_bytes(path: Path) -> bytes:
    """Return the start of a file's content, unpacked if it is gzipped. Raises `OSError`."""
    with path.open("rb") as file:
        start = file.read(2 * _START_BYTES)
    if start.startswith(GZIP_MAGIC):
        try:
            return zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(start, _START_BYTES)
        except zlib.error:
            pass
    return start[:_START_BYTES]


def stored_format(path: Path) -> Format | None:
    """Return the format that a file's first bytes show, whatever it is called. Raises `OSError`."""
    start = first_bytes(path)
    if start[128:132] == b"DICM" and not start.startswith(b"NRRD00"):
        return "DICOM"
    if image_suffix(path).startswith(".img") and pair_file(path, ".hdr"):  # bare voxels may look like anything
        return "NIfTI"
    return next((name for name, signature in _SIGNATURES if re.match(signature, start, re.DOTALL)), None)


def named_format(path: StrPath) -> Format | None:
    """Return the format that a file's extension claims. DICOM is known by its content alone."""
    return next((name for name, suffixes in _SUFFIXES.items() if image_suffix(path) in suffixes), None)


def is_image_file(path: StrPath) -> bool:
    """Tell by its name whether a file is an image to list. Hidden files are not.

    Nor is an .img that is part of an image: the voxels beside a .hdr, or a DICOM slice.
    """
    path = Path(path)
    suffix = image_suffix(path)
    if not suffix or path.name.startswith(".") or path.is_dir():
        return False
    if not suffix.startswith(".img"):
        return True
    with contextlib.suppress(OSError):
        if path.is_file() and stored_format(path) == "DICOM":
            return False
    return pair_file(path, ".hdr") is None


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
    return _detached_data_files(path) if os.path.isfile(path) else []


def _detached_data_files(path: Path) -> list[Path]:
    """NRRD and MetaImage headers both name one file, a list of files, or a numbered pattern."""
    try:
        if (stored_format(path) or named_format(path)) not in ("NRRD", "MetaImage"):
            return []
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
    except OSError:
        return []
    if header.startswith(b"NRRD"):  # an empty line ends the header, and voxels may follow
        header = re.split(rb"\n\r?\n", header, maxsplit=1)[0]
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
