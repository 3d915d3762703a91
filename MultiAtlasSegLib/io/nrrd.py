"""NRRD, with attached or detached data.

SimpleITK is not used: it allocates whatever a header claims, and ignores `space units`.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.io import limits, stored
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.formats import companion_files
from MultiAtlasSegLib.io.payload import read_payload
from MultiAtlasSegLib.io.placement import in_millimetres, viewer_matrix

# The first spelling is the one written.
_TYPES = {
    "i1": ("signed char", "int8", "int8_t"),
    "u1": ("unsigned char", "uchar", "uint8", "uint8_t"),
    "i2": ("short", "short int", "signed short", "signed short int", "int16", "int16_t"),
    "u2": ("unsigned short", "ushort", "unsigned short int", "uint16", "uint16_t"),
    "i4": ("int", "signed int", "int32", "int32_t"),
    "u4": ("unsigned int", "uint", "uint32", "uint32_t"),
    "i8": ("long long int", "longlong", "long long", "signed long long", "signed long long int", "int64", "int64_t"),
    "u8": ("unsigned long long int", "ulonglong", "unsigned long long", "uint64", "uint64_t"),
    "f4": ("float",),
    "f8": ("double",),
}
_ENCODINGS = {
    "raw": "raw", "gzip": "deflate", "gz": "deflate", "bzip2": "bzip2", "bz2": "bzip2",
    "txt": "text", "text": "text", "ascii": "text",
}  # fmt: skip
_MOST_AXES = 16
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_LPS = (-1, -1, 1)
_SIGNS_TO_RAS = {
    "right-anterior-superior": (1, 1, 1), "ras": (1, 1, 1),
    "left-anterior-superior": (-1, 1, 1), "las": (-1, 1, 1),
    "left-posterior-superior": _LPS, "lps": _LPS,
    "scanner-xyz": _LPS,
}  # fmt: skip
_MM_PER_UNIT = {"": 1.0, "mm": 1.0, "millimet": 1.0, "cm": 10.0, "centimet": 10.0, "m": 1e3, "met": 1e3}
_MM_PER_UNIT |= dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micromet"), 1e-3)


@dataclass(frozen=True)
class _Header:
    fields: dict[str, str]  # the format's own, named in lower case without spaces
    pairs: dict[str, str]  # `key:=value`
    size_bytes: int


def read_nrrd(path: Path) -> stored.StoredImage:
    header = _read_header(path)
    with stored.parsing_header(path, "NRRD"):
        return _read_image(path, header)


def nrrd_header_bytes(grid: Grid, dtype: np.dtype, pairs: Mapping[str, str]) -> bytes:
    """Return all that comes before the gzipped little-endian voxels in a .nrrd file."""
    index2lps = viewer_matrix(grid)[:3].T * _LPS + 0.0  # adding 0 turns -0.0 into 0.0
    *directions, origin = ("(" + ",".join(map(repr, column)) + ")" for column in index2lps.tolist())
    lines = [
        "NRRD0004",
        f"type: {_TYPES[dtype.str[1:]][0]}",
        "dimension: 3",
        "space: left-posterior-superior",
        f"sizes: {' '.join(map(str, grid.shape))}",
        f"space directions: {' '.join(directions)}",
        "kinds: domain domain domain",
        "endian: little",
        "encoding: gzip",
        f"space origin: {origin}",
    ]
    lines += [key + ":=" + value.replace("\\", "\\\\").replace("\n", "\\n") for key, value in pairs.items()]
    return ("\n".join(lines) + "\n\n").encode("utf-8", errors="replace")


def _read_header(path: Path) -> _Header:
    fields, pairs = {}, {}
    with reading(path), path.open("rb") as file:
        if not re.fullmatch(rb"NRRD00\S+\s*", file.readline(16)):
            raise InputError(f"{path} is not a NRRD image: it lacks the header. Check the file and its extension.")
        while content := file.readline(limits.MAX_TEXT_BYTES).rstrip(b"\r\n"):
            if file.tell() > limits.MAX_TEXT_BYTES:
                raise stored.damaged(path, f"its header is longer than the limit of {limits.MAX_TEXT_BYTES >> 20} MB")
            try:
                line = content.decode("utf-8")
            except UnicodeDecodeError:
                line = content.decode("cp1252", errors="replace")
            if line.startswith("#") or not (found := re.search(":[= ]", line)):
                continue
            key, value = line[: found.start()], line[found.end() :]
            if found[0] == ":=":
                pairs[key] = re.sub(r"\\([n\\])", lambda escape: "\n" if escape[1] == "n" else "\\", value)
            else:
                fields[key.lower().replace(" ", "")] = value.strip()
        return _Header(fields, pairs, file.tell())


def _read_image(path: Path, header: _Header) -> stored.StoredImage:
    fields = header.fields
    sizes = [int(size) for size in fields["sizes"].split()]
    if len(sizes) != int(fields["dimension"]) or len(sizes) > _MOST_AXES or min(sizes) < 1:
        raise ValueError("its sizes are not positive, or do not match its dimension")
    vectors = _vectors(fields["spacedirections"]) if "spacedirections" in fields else None
    axes, extra = _axes(path, fields, sizes, vectors)
    layers = math.prod(sizes[axis] for axis in extra)
    is_segmentation = any(re.match(r"Segment\d+_", key) for key in header.pairs)
    in_space = [sizes[axis] for axis in axes]
    shape = stored.checked_shape(
        path, in_space if is_segmentation or layers == 1 else [*in_space, layers], allow_slice=is_segmentation
    )
    if layers > limits.MAX_SEGMENTATION_LAYERS or math.prod(sizes) > limits.MAX_VOXELS:
        raise InputError(
            f"{path} claims {layers:,} layers of {math.prod(shape):,} voxels, more than the limit. "
            "In Slicer, collapse its labelmap layers and save it again."
        )
    grid, warnings = _grid(path, fields, shape, axes, vectors)
    voxels = _voxels(path, header, sizes).transpose(axes + extra)
    voxels = voxels.reshape((*shape, layers) if is_segmentation else shape, order="A")
    return stored.StoredImage(voxels, grid, warnings, header.pairs if is_segmentation else {})


def _axes(
    path: Path, fields: dict[str, str], sizes: list[int], vectors: list[list[float]] | None
) -> tuple[list[int], list[int]]:
    """Return the three axes that lie in space, and the others."""
    kinds = fields.get("kinds", "domain " * len(sizes)).lower().split()
    in_space = [kind in _SPATIAL_KINDS for kind in kinds] if vectors is None else [bool(vector) for vector in vectors]
    if not len(kinds) == len(in_space) == len(sizes):
        raise ValueError("its kinds or space directions do not match its dimension")
    axes = [axis for axis in range(len(sizes)) if in_space[axis]][:3]
    extra = [axis for axis in range(len(sizes)) if axis not in axes]
    for axis in extra:
        if sizes[axis] > 1 and re.search("color|complex", kinds[axis]):
            raise stored.not_scalar(path, "complex" if kinds[axis] == "complex" else "RGB")
    if len(axes) < 3:
        raise InputError(f"{path} is a single 2D slice. Give the whole 3D volume.")
    return axes, extra


def _vectors(text: str) -> list[list[float]]:
    """Parse '(1,0,0) none (0,1,0)'. An axis outside space gets an empty list."""
    inner = re.findall(r"\(([^()]*)\)|none", text)
    return [[float(number) for number in vector.split(",")] if vector else [] for vector in inner]


def _grid(
    path: Path, fields: dict[str, str], shape: tuple[int, int, int], axes: list[int], vectors: list[list[float]] | None
) -> tuple[Grid, list[str]]:
    matrix = np.eye(4)
    if vectors is not None:
        matrix[:3, :3] = np.reshape([vectors[axis][:3] for axis in axes], (3, 3)).T
    elif "spacings" in fields:
        spacings = dict(enumerate(fields["spacings"].split()))
        matrix[:3, :3] = np.diag([float(spacings.get(axis, "nan")) for axis in axes])
    else:
        raise InputError(f"{path} gives no voxel size. Export it again with its 'space directions'.")
    for origin in _vectors(fields.get("spaceorigin", ""))[:1]:
        matrix[:3, 3] = origin[:3] or 0
    signs = _SIGNS_TO_RAS.get(fields.get("space", "").lower().removesuffix("-time").removesuffix("t"))
    warnings = [] if signs and vectors else [stored.sides_are_a_guess(path, "names no anatomical space in its header")]
    matrix[:3] *= np.array(signs or _LPS)[:, None]
    grid = stored.checked_grid(path, shape, matrix)
    units = re.findall(r'"([^"]*)"', fields.get("spaceunits", ""))[:3]
    scales = [_MM_PER_UNIT.get(re.sub("(ers?|res?|s)$", "", unit.lower()), 1.0) for unit in units]
    return in_millimetres(grid, scales) if len(scales) == 3 else grid, warnings


def _voxels(path: Path, header: _Header, sizes: list[int]) -> np.ndarray:
    fields = header.fields
    name = next((name for name, spellings in _TYPES.items() if fields["type"].lower() in spellings), None)
    encoding = _ENCODINGS.get(fields["encoding"].lower())
    if name is None or encoding is None:
        raise InputError(
            f"{path} has an unsupported type or encoding ({fields['type']:.30}, {fields['encoding']:.30}). "
            "Save it as a gzip-compressed NRRD."
        )
    order = "|" if name[1] == "1" or encoding == "text" else {"little": "<", "big": ">"}[fields["endian"].lower()]
    detached = "datafile" in fields
    return read_payload(
        path,
        companion_files(path) if detached else [path],
        shape=sizes,
        dtype=np.dtype(order + name),
        encoding=encoding,
        offset=0 if detached else header.size_bytes,
        skip_lines=int(fields.get("lineskip", 0)),
        skip_bytes=int(fields.get("byteskip", 0)),
    )
