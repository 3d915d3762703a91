"""DICOM series written with pydicom, from voxels indexed [column, row, slice] and their RAS matrix."""

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage, generate_uid

from support.image_files import FLIP_XY

PATIENT_NAME, PATIENT_ID = "Zzyzx^Quux", "ID90210"


def write_series(folder, voxels, affine, *, number=3, syntax=ExplicitVRLittleEndian, **tags):
    """Write a file a slice, under shuffled names without extensions. Return the paths in the slices' order."""
    folder.mkdir(parents=True, exist_ok=True)
    orientation, spacing, positions = _geometry(affine, voxels.shape[2])
    names = np.random.default_rng(number).permutation(len(positions)) + len(list(folder.iterdir()))
    paths = [folder / f"IM{name:04}" for name in names]
    for index, path in enumerate(paths):
        dataset = _dataset(MRImageStorage, voxels[:, :, index].T, number)
        dataset.ImageOrientationPatient, dataset.PixelSpacing = orientation, spacing
        dataset.ImagePositionPatient, dataset.InstanceNumber = positions[index], index + 1
        dataset.update({keyword: value(index) if callable(value) else value for keyword, value in tags.items()})
        if syntax.is_compressed:
            dataset.compress(syntax, generate_instance_uid=False)
        dataset.file_meta.TransferSyntaxUID = syntax
        dataset.save_as(path, enforce_file_format=True)
    return paths


def write_enhanced(path, echoes, affine, *, slope=1):
    """Write one multi-frame file with shuffled frames. `echoes` maps each echo time to its voxels."""
    orientation, spacing, positions = _geometry(affine, next(iter(echoes.values())).shape[2])
    frames = [(echo_ms, index) for echo_ms in echoes for index in range(len(positions))]
    frames = [frames[at] for at in np.random.default_rng(0).permutation(len(frames))]
    dataset = _dataset(EnhancedMRImageStorage, np.stack([echoes[echo][:, :, index].T for echo, index in frames]), 3)
    dataset.NumberOfFrames = len(frames)
    dataset.SharedFunctionalGroupsSequence = _item(
        PlaneOrientationSequence=_item(ImageOrientationPatient=orientation),
        PixelMeasuresSequence=_item(PixelSpacing=spacing),
    )
    dataset.PerFrameFunctionalGroupsSequence = [
        _item(
            PlanePositionSequence=_item(ImagePositionPatient=positions[index]),
            MREchoSequence=_item(EffectiveEchoTime=echo_ms),
            PixelValueTransformationSequence=_item(RescaleSlope=slope, RescaleIntercept=0),
        )[0]
        for echo_ms, index in frames
    ]
    dataset.save_as(path, enforce_file_format=True)
    return path


def _item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return [dataset]


def _geometry(affine, count):
    lps = FLIP_XY @ affine
    width, height = np.linalg.norm(lps[:3, :2], axis=0)
    orientation = np.round([*lps[:3, 0] / width, *lps[:3, 1] / height], 8).tolist()
    positions = [np.round(lps[:3, 3] + index * lps[:3, 2], 6).tolist() for index in range(count)]
    return orientation, np.round([height, width], 8).tolist(), positions


def _dataset(kind, pixels, number):
    dataset = _item(
        SOPClassUID=kind,
        SOPInstanceUID=generate_uid(),
        SeriesInstanceUID=generate_uid(entropy_srcs=[str(number)]),
        SeriesNumber=number,
        Modality="MR",
        ImageType=["ORIGINAL", "PRIMARY", "M"],
        PatientName=PATIENT_NAME,
        PatientID=PATIENT_ID,
        Rows=pixels.shape[-2],
        Columns=pixels.shape[-1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=1,
        PixelData=pixels.astype("<i2").tobytes(),
    )[0]
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return dataset
