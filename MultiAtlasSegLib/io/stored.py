"""What the readers of all formats share: the checks on a header, and loading no more than a file holds."""

import gzip
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.io import limits
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.formats import GZIP_MAGIC

BEST_DEFLATE_RATIO = 1032  # no zlib or gzip stream expands by more
CHUNK_BYTES = 4 * 2**20
_FLATTEST_VOXEL = 0.05  # a voxel's volume, as a share of the box with the same edges


@dataclass(frozen=True, eq=False)
class StoredImage:
    """An image as its file has it: `voxels[i, j, k]` in the file's own type, scaled if the header says so.

    Only Slicer's segmentation has a fourth axis, for its layers, and `fields`. Only DICOM's has a `table`.
    `rounding` is the most by which the format's scaling may have moved a whole number.
    """

    voxels: np.ndarray
    grid: Grid
    warnings: Sequence[str] = ()
    fields: Mapping[str, str] = field(default_factory=dict)
    table: LabelTable | None = None
    rounding: float = 0.0

    @property
    def is_segmentation(self) -> bool:
        return bool(self.fields) or self.table is not None


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy, download or export it again.")


def truncated(path: Path, claimed_bytes: int) -> InputError:
    return InputError(
        f"{path} is truncated: its header describes {claimed_bytes:,} bytes of voxels, more than the file holds. "
        "Copy, download or export it again."
    )


def is_a_segmentation(path: Path) -> InputError:
    return InputError(f"{path} is a segmentation, not a scan. Give the image that it was drawn on.")


def not_scalar(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path} holds {kind} voxels, but one real number a voxel is needed. Export a greyscale (magnitude) image."
    )


@contextmanager
def parsing_header(path: Path, format_name: str) -> Iterator[None]:
    """Refuse a text header in which a field is missing, or is not what it should be."""
    try:
        yield
    except KeyError as error:
        raise damaged(path, f"its {format_name} header lacks a field or has an unknown value: {error!s:.80}") from None
    except (ValueError, OverflowError) as error:
        raise damaged(path, f"its {format_name} header is malformed ({error!s:.80})") from None


def checked_shape(path: Path, sizes: Sequence[int], *, allow_slice: bool = False) -> tuple[int, int, int]:
    """Return the three sizes of a single 3D volume within the limits, or refuse the file."""
    sizes = [int(size) for size in sizes]
    shown = " x ".join(map(str, sizes))
    if not sizes or min(sizes) < 1:
        raise damaged(path, f"its header gives the size {shown or 'of no axis'}")
    x, y, z = [*sizes, 1, 1][:3]
    if math.prod(sizes[3:]) > 1:
        raise InputError(
            f"{path} is 4D: it holds {math.prod(sizes[3:]):,} volumes ({shown}). Extract the one 3D volume to use."
        )
    if x * y * z > limits.MAX_VOXELS or max(sizes) > limits.MAX_AXIS_VOXELS:
        raise InputError(
            f"{path} claims {shown} voxels, more than the limit of {limits.MAX_VOXELS:,} "
            f"({limits.MAX_AXIS_VOXELS:,} along one axis). If that is its real size, crop or downsample it."
        )
    if min(x, y, z) == 1 and not allow_slice:
        raise InputError(f"{path} is a single 2D slice ({shown}). Give the whole 3D volume.")
    return x, y, z


def is_usable(index2world: np.ndarray) -> bool:
    """Tell whether a matrix is finite, and gives voxels that have a volume."""
    if not (np.abs(index2world) < 1e12).all():
        return False
    edges = np.linalg.norm(index2world[:3, :3], axis=0)
    return bool(edges.min() > 1e-12 and abs(np.linalg.det(index2world[:3, :3] / edges)) > _FLATTEST_VOXEL)


def checked_grid(path: Path, shape: Sequence[int], index2world: np.ndarray) -> Grid:
    if not is_usable(index2world):
        raise damaged(path, "its header gives no valid voxel size and orientation")
    return Grid(shape, index2world)


def check_extent(path: Path, grid: Grid) -> None:
    """Refuse an image whose size in the world shows that its voxel size is in another unit than its header says."""
    extent_mm = float((grid.spacing_mm * grid.shape).max())
    if not limits.MIN_EXTENT_MM <= extent_mm <= limits.MAX_EXTENT_MM:
        spacing = " x ".join(f"{size:g}" for size in grid.spacing_mm)
        raise InputError(
            f"{path} is {extent_mm:g} mm across by its header (voxels of {spacing} mm), so its voxel size is probably "
            "in the wrong unit. Correct the header's voxel size, or the unit that it names."
        )


def sides_are_a_guess(path: Path, cause: str) -> str:
    return f"{path} {cause}, so left and right are a guess. Check them before using any left or right structure."


@contextmanager
def open_stream(path: Path) -> Iterator[BufferedIOBase]:
    """Open a file for reading, through gzip if its content is gzipped, whatever its name says."""
    with reading(path), path.open("rb") as file:
        try:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file
        except EOFError:
            raise InputError(
                f"{path} is truncated: its compressed data end early. Copy or download it again."
            ) from None
        except (zlib.error, gzip.BadGzipFile) as error:
            raise damaged(path, f"its compressed data are corrupt ({error})") from None


def load_voxels(
    path: Path, stream: BufferedIOBase, *, offset: int, shape: Sequence[int], dtype: np.dtype
) -> np.ndarray:
    """Read voxels whose first axis runs fastest. Memory grows with the data found, not with the header's claim."""
    claimed = math.prod(shape) * dtype.itemsize
    compressed = isinstance(stream, gzip.GzipFile)
    if offset + claimed > path.stat().st_size * (BEST_DEFLATE_RATIO if compressed else 1):
        raise truncated(path, claimed)
    stream.seek(offset)
    content = bytearray()
    while len(content) < claimed:
        chunk = stream.read(min(CHUNK_BYTES, claimed - len(content)))
        if not chunk:
            raise truncated(path, claimed)
        content += chunk
    if compressed:
        _verify_checksum(stream)
    return native_voxels(content, shape, dtype)


def native_voxels(content: bytearray, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """Return bytes as voxels in this machine's byte order, without a copy."""
    voxels = np.frombuffer(content, dtype)
    if not dtype.isnative:
        voxels = voxels.byteswap(inplace=True).view(dtype.newbyteorder("="))
    return voxels.reshape(shape, order="F")


def _verify_checksum(stream: BufferedIOBase) -> None:
    """gzip checks its data only at their end. Other bytes after that end do no harm."""
    try:
        stream.read(CHUNK_BYTES)
    except gzip.BadGzipFile as error:
        if not str(error).startswith("Not a gzipped file"):
            raise
