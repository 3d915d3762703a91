"""Loading the pixels of DICOM slices, in the units that their headers give."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pydicom

from MultiAtlasSegLib.core.errors import OutputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.dicom_slices import Slice
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.stored import damaged

_PIXEL_KEYWORDS = (
    "Rows", "Columns", "NumberOfFrames", "SamplesPerPixel",
    "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation", "PixelData",
)  # fmt: skip


def load_slices(slices: Sequence[Slice], progress: Progress) -> np.ndarray:
    """Return float32 voxels indexed `[column, row, slice]`."""
    by_file: dict[Path, list[int]] = {}
    for index, one in enumerate(slices):
        by_file.setdefault(one.file, []).append(index)
    voxels = np.empty(0, np.float32)
    for file, indices in by_file.items():
        progress.check()
        frames = _decode(file, slices[indices[0]].size)
        if len(frames) <= max(slices[index].frame for index in indices):
            raise damaged(file, "it holds fewer frames than its header describes")
        if not voxels.size:  # only now is the claimed size known to be real
            voxels = np.empty((len(slices), *frames.shape[1:]), np.float32)
        for index in indices:
            one = slices[index]
            with np.errstate(all="ignore"):
                voxels[index] = frames[one.frame] * one.slope + one.intercept
    return voxels.T


def _decode(file: Path, size: tuple[int, int]) -> np.ndarray:
    """Return a file's frames as they are stored."""
    try:
        dataset = pydicom.dcmread(file, force=True)
        syntax = dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian).value
        needs_codec = syntax.is_compressed and syntax != pydicom.uid.RLELossless
        return (_decode_with_gdcm(dataset) if needs_codec else dataset.pixel_array).reshape(-1, *size[::-1])
    except (MemoryError, OutputError):
        raise
    except Exception:  # pydicom raises errors of every kind on a damaged file
        raise damaged(file, "its pixel data are truncated, or cannot be decoded") from None


def _decode_with_gdcm(dataset: pydicom.Dataset) -> np.ndarray:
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
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    if pydicom.__version__.startswith("2."):
        bare.is_little_endian, bare.is_implicit_VR = True, False
    with tempfile.TemporaryDirectory(prefix="multiatlasseg-") as folder:
        path = Path(folder, "pixels.dcm")
        with writing(path):
            pydicom.dcmwrite(path, bare)
        return np.asarray(sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO")))
