"""Loading the pixels of DICOM slices, in the units that their headers give."""

import io
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import UID

from MultiAtlasSegLib.core.errors import InputError, OutputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.dicom_files import read_dataset
from MultiAtlasSegLib.io.dicom_slices import Slice
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.stored import damaged

_PIXEL_KEYWORDS = (
    "Rows", "Columns", "NumberOfFrames", "SamplesPerPixel",
    "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation", "PixelData",
)  # fmt: skip
IS_PYDICOM_2 = pydicom.__version__.startswith("2.")

# Transfer syntaxes (PS3.6, table A-1)
_STANDARD = "1.2.840.10008.1.2"
_NATIVE = tuple(_STANDARD + end for end in ("", ".1", ".1.99", ".2"))
_RLE, _DEFLATED_FRAMES = f"{_STANDARD}.5", f"{_STANDARD}.8.1"
_JPEG = tuple(f"{_STANDARD}.4.{end}" for end in (50, 51, 57, 70, 80, 81))
_JPEG_2000 = tuple(f"{_STANDARD}.4.{end}" for end in (90, 91))
_HIGH_THROUGHPUT_JPEG_2000 = tuple(f"{_STANDARD}.4.{end}" for end in (201, 202, 203))
_RLE_HEADER_BYTES = 64


def load_slices(slices: Sequence[Slice], progress: Progress) -> np.ndarray:
    """Return float32 voxels indexed `[column, row, slice]`."""
    voxels = np.empty(0, np.float32)
    for index, pixels in stored_pixels(slices, progress):
        if not voxels.size:  # only now is the claimed size known to be real
            voxels = np.empty((len(slices), *pixels.shape), np.float32)
        with np.errstate(all="ignore"):
            voxels[index] = pixels * slices[index].slope + slices[index].intercept
    return voxels.T


def stored_pixels(slices: Sequence[Slice], progress: Progress) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each slice's index in `slices`, and its `pixels[row, column]` as they are stored, in the files' order."""
    by_file: dict[Path, dict[int, int]] = {}
    for index, one in enumerate(slices):
        by_file.setdefault(one.file, {})[one.frame] = index
    for file, indices in by_file.items():
        frames = _frames(file, slices[min(indices.values())])
        for frame in range(max(indices) + 1):
            progress.check()
            pixels = next(frames, None)
            if pixels is None:
                raise damaged(file, "it holds fewer frames than its header describes")
            if frame in indices:
                yield indices[frame], pixels


def _frames(file: Path, like: Slice) -> Iterator[np.ndarray]:
    """Yield a file's frames, or a mosaic's tiles."""
    (columns, rows), (across, down) = like.size, like.tiling
    syntax, has_decoder = UID(_STANDARD), True
    try:
        dataset = read_dataset(file, pixels=True)
        syntax = dataset.file_meta.setdefault("TransferSyntaxUID", syntax).value
        is_jpeg_2000 = syntax in _JPEG_2000 + _HIGH_THROUGHPUT_JPEG_2000
        pictures: Iterator[np.ndarray] | np.ndarray
        if dataset.BitsAllocated == 1 and (is_jpeg_2000 or syntax in (*_NATIVE, _RLE, _DEFLATED_FRAMES)):
            has_decoder = not is_jpeg_2000 or _pillow_has_jpeg_2000()
            pictures = _one_bit_frames(dataset, syntax)
        else:
            with_gdcm = syntax in _JPEG + _JPEG_2000 or (is_jpeg_2000 and _gdcm_has_high_throughput())
            has_decoder = with_gdcm or syntax in (*_NATIVE, _RLE)  # for the rest, pydicom may have a plugin
            pictures = _decode_with_gdcm(dataset, syntax) if with_gdcm else _decode_with_pydicom(dataset)
            pictures = np.reshape(pictures, (-1, rows * down, columns * across))
        for picture in pictures:
            yield from picture.reshape(down, rows, across, columns).swapaxes(1, 2).reshape(-1, rows, columns)
    except (MemoryError, InputError, OutputError):
        raise
    except Exception:  # pydicom raises errors of every kind on a damaged file
        if has_decoder:
            raise damaged(file, "its pixel data are truncated, or cannot be decoded") from None
        raise InputError(
            f"{file} has its pixels in the transfer syntax {syntax.name!r:.80}, for which no decoder is installed. "
            "Export it uncompressed, or install a plugin with which pydicom decodes it."
        ) from None


def _one_bit_frames(dataset: pydicom.Dataset, syntax: str) -> Iterator[np.ndarray]:
    """A frame at a time, since a segmentation has one for each segment and slice. pydicom decodes few of these."""
    size, count = dataset.Rows * dataset.Columns, int(dataset.get("NumberOfFrames") or 1)
    if syntax in _NATIVE:
        content = np.frombuffer(dataset.PixelData, np.uint8)
        if syntax == pydicom.uid.ExplicitVRBigEndian and dataset["PixelData"].VR == "OW":
            content = content.reshape(-1, 2)[:, ::-1].ravel()
        # Frames follow each other bit by bit (PS3.5, 8.1.1), but some programs began each at a whole byte.
        padded = size + -size % 8
        stride = padded if len(content) * 8 >= max(count * padded, count * size + 16) else size
        for start in range(0, count * stride, stride):
            yield _bits(content[start // 8 : (start + size + 7) // 8])[start % 8 :][:size]
        return
    if IS_PYDICOM_2:
        frames = pydicom.encaps.generate_pixel_data_frame(dataset.PixelData, count)
    else:
        frames = pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=count)
    for frame in frames:
        if syntax in (_RLE, _DEFLATED_FRAMES):
            inflate = zlib.decompressobj(-zlib.MAX_WBITS).decompress
            plain = _unpack_runs(frame[_RLE_HEADER_BYTES:], size) if syntax == _RLE else inflate(frame, size)
            content = np.frombuffer(plain, np.uint8)
            yield content[:size] & 1 if len(content) >= size else _bits(content)[:size]  # a byte or a bit a pixel
        else:
            from PIL import Image

            with Image.open(io.BytesIO(frame), formats=["JPEG2000"]) as picture:
                if picture.size != (dataset.Columns, dataset.Rows):
                    raise ValueError("the frame has another size than the header says")
                yield (np.asarray(picture) != 0).astype(np.uint8)


def _gdcm_has_high_throughput() -> bool:
    import SimpleITK as sitk

    return (sitk.Version.MajorVersion(), sitk.Version.MinorVersion()) >= (2, 6)


def _pillow_has_jpeg_2000() -> bool:
    from PIL import features

    return bool(features.check("jpg_2000"))


def _bits(content: np.ndarray) -> np.ndarray:
    return np.unpackbits(content, bitorder="little")


def _unpack_runs(content: bytes, most_bytes: int) -> bytes:
    """Decode one segment of DICOM's run-length encoding (PS3.5, G.3.2)."""
    plain, at = bytearray(), 0
    while at < len(content) and len(plain) < most_bytes:
        code, at = content[at], at + 1
        if code < 128:
            plain += content[at : at + code + 1]
            at += code + 1
        elif code > 128:
            plain += content[at : at + 1] * (257 - code)
            at += 1
    return bytes(plain)


def _decode_with_pydicom(dataset: pydicom.Dataset) -> np.ndarray:
    """The bits above BitsStored may hold anything (PS3.5, 8.1.1). pydicom 2 leaves them in the values."""
    pixels = dataset.pixel_array
    if pixels.dtype.kind not in "iu" or not 0 < dataset.BitsStored < 8 * pixels.itemsize:
        return pixels
    unused = 8 * pixels.itemsize - dataset.BitsStored
    return np.asarray(pixels << unused >> unused)


def _decode_with_gdcm(dataset: pydicom.Dataset, syntax: str) -> np.ndarray:
    """GDCM has the codecs that pydicom lacks. It is given the pixels alone, or it would scale all frames alike."""
    import SimpleITK as sitk

    bare = pydicom.Dataset()
    for keyword in _PIXEL_KEYWORDS:
        if keyword in dataset:
            bare.add(dataset[keyword])
    bare.PhotometricInterpretation = "MONOCHROME2"
    bare.SOPClassUID = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID = "1.2"
    bare.preamble, bare.file_meta = bytes(128), pydicom.dataset.FileMetaDataset()
    bare.file_meta.FileMetaInformationGroupLength = 0  # filled in when it is written
    # GDCM's JPEG 2000 codec also decodes the high-throughput kind, but not every release knows that by its own UID.
    bare.file_meta.TransferSyntaxUID = UID(_JPEG_2000[1] if syntax in _HIGH_THROUGHPUT_JPEG_2000 else syntax)
    if IS_PYDICOM_2:
        bare.is_little_endian, bare.is_implicit_VR = True, False
    with tempfile.TemporaryDirectory(prefix="multiatlasseg-") as folder:
        path = Path(folder, "pixels.dcm")
        with writing(path):
            pydicom.dcmwrite(path, bare)
        return np.asarray(sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO")))
