"""DICOM series written with pydicom, from voxels indexed [column, row, slice] and their RAS matrix."""

import struct

import numpy as np
import pydicom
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
            dataset.compress(syntax)
        dataset.file_meta.TransferSyntaxUID = syntax
        save(dataset, path)
    return paths


def write_enhanced(path, echoes, affine, *, slope=1):
    """Write one multi-frame file with shuffled frames. `echoes` maps each echo time to its voxels."""
    orientation, spacing, positions = _geometry(affine, next(iter(echoes.values())).shape[2])
    frames = [(echo_ms, index) for echo_ms in echoes for index in range(len(positions))]
    frames = [frames[at] for at in np.random.default_rng(0).permutation(len(frames))]
    dataset = _dataset(EnhancedMRImageStorage, np.stack([echoes[echo][:, :, index].T for echo, index in frames]), 3)
    dataset.NumberOfFrames = len(frames)
    dataset.SharedFunctionalGroupsSequence = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=orientation),
        PixelMeasuresSequence=item(PixelSpacing=spacing),
    )
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=positions[index]),
            MREchoSequence=item(EffectiveEchoTime=echo_ms),
            PixelValueTransformationSequence=item(RescaleSlope=slope, RescaleIntercept=0),
        )[0]
        for echo_ms, index in frames
    ]
    return save(dataset, path)


def write_mosaic(path, voxels, affine, *, number=3, **tags):
    """Write a volume as Siemens tiles it. The picture's position is that of one wide slice, centred on the first."""
    columns, rows, count = voxels.shape
    side = int(np.ceil(np.sqrt(count)))
    picture = np.zeros((side * rows, side * columns))
    for index in range(count):
        down, across = divmod(index, side)
        picture[down * rows : (down + 1) * rows, across * columns : (across + 1) * columns] = voxels[:, :, index].T
    dataset, lps = _dataset(MRImageStorage, picture, number), FLIP_XY @ affine
    dataset.ImageOrientationPatient, dataset.PixelSpacing, _ = _geometry(affine, count)
    corner = lps[:3] @ [columns * (1 - side) / 2, rows * (1 - side) / 2, 0, 1]
    dataset.ImagePositionPatient = np.round(corner, 6).tolist()
    dataset.SpacingBetweenSlices = step = round(np.linalg.norm(lps[:3, 2]), 6)
    dataset.update({"ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"], **tags})
    csa = b"SV10\4\3\2\1" + struct.pack("<2I", 2, 77)
    for name, values in {b"NumberOfImagesInMosaic": [count], b"SliceNormalVector": lps[:3, 2] / step}.items():
        csa += struct.pack("<64si4s3i", name, len(values), b"DS", 3, len(values), 77)
        csa += b"".join(struct.pack("<4i24s", 23, 23, 77, 23, str(value).encode()) for value in values)
    dataset.private_block(0x0029, "SIEMENS CSA HEADER", create=True).add_new(0x10, "OB", csa)
    return save(dataset, path)


def write_seg(path, segments, affine, *, kind="BINARY", edit=None):
    """Write a segmentation with shuffled frames, and none that is empty. `segments` maps each name to its voxels.

    A LABELMAP takes the segments' voxels together, numbered from 1. `edit` may change the dataset before it is saved.
    """
    layers = dict(enumerate(segments.values(), start=1))
    if kind == "LABELMAP":
        layers = {0: sum(number * voxels for number, voxels in layers.items())}
    orientation, spacing, positions = _geometry(affine, next(iter(layers.values())).shape[2])
    frames = [(number, at) for number in layers for at in range(len(positions)) if layers[number][:, :, at].any()]
    frames = [frames[at] for at in np.random.default_rng(0).permutation(len(frames))]
    pixels = np.stack([layers[number][:, :, at].T for number, at in frames]).astype(np.uint8)
    dataset = _dataset("1.2.840.10008.5.1.4.1.1.66." + ("7" if kind == "LABELMAP" else "4"), pixels, 300)
    bits = 1 if kind == "BINARY" else 8
    dataset.update({"BitsAllocated": bits, "BitsStored": bits, "HighBit": bits - 1, "PixelRepresentation": 0})
    dataset.PixelData = (np.packbits(pixels, bitorder="little") if bits == 1 else pixels).tobytes()
    dataset.update({"Modality": "SEG", "SegmentationType": kind, "NumberOfFrames": len(frames)})
    if kind == "FRACTIONAL":
        dataset.MaximumFractionalValue = 200
    dataset.SegmentSequence = [item(SegmentNumber=at + 1, SegmentLabel=name)[0] for at, name in enumerate(segments)]
    step = round(np.linalg.norm(affine[:3, 2]), 6)
    dataset.SharedFunctionalGroupsSequence = item(
        PlaneOrientationSequence=item(ImageOrientationPatient=orientation),
        PixelMeasuresSequence=item(PixelSpacing=spacing, SpacingBetweenSlices=step),
    )
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=positions[at]),
            SegmentIdentificationSequence=item(ReferencedSegmentNumber=number) if number else [],
        )[0]
        for number, at in frames
    ]
    if edit:
        edit(dataset)
    return save(dataset, path)


def save(dataset, path):
    """Write a dataset in its transfer syntax, with pydicom 2 or 3."""
    if pydicom.__version__.startswith("2."):
        dataset.is_little_endian = True
        dataset.is_implicit_VR = dataset.file_meta.TransferSyntaxUID == pydicom.uid.ImplicitVRLittleEndian
        dataset.save_as(path, write_like_original=False)
    else:
        dataset.save_as(path, enforce_file_format=True)
    return path


def item(**tags):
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
    dataset = item(
        SOPClassUID=kind,
        SOPInstanceUID=generate_uid(),
        SeriesInstanceUID=generate_uid(entropy_srcs=[str(number)]),
        StudyInstanceUID="1.2.3",
        FrameOfReferenceUID="1.2.4",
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
