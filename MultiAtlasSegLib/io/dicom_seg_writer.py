"""Writing a label map as a binary DICOM SEG, through highdicom.

Unlike every other output, the file carries the scan's patient and study: that is how an archive files it with the scan.
"""

import importlib.util
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.sr.coding import Code
from pydicom.uid import MRImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import atomic_path
from MultiAtlasSegLib.io.cielab import rgb_to_cielab
from MultiAtlasSegLib.io.dicom import find_volume
from MultiAtlasSegLib.io.dicom_files import is_dicom_file, quiet_pydicom, read_dataset
from MultiAtlasSegLib.io.dicom_pixels import IS_PYDICOM_2
from MultiAtlasSegLib.io.dicom_seg import LONG_STRING_BYTES, cut_text, segment_texts
from MultiAtlasSegLib.io.dicom_slices import Slice
from MultiAtlasSegLib.io.dicom_spacing import Lattice, slice_normal
from MultiAtlasSegLib.io.files import reading, warn
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.placement import LPS_TO_RAS
from MultiAtlasSegLib.io.seg_nrrd import labels_present
from MultiAtlasSegLib.version import __version__

_PROGRAM = "MultiAtlasSeg"
_SERIES_NUMBER = 900  # after the scanner's own
_TISSUE = Code("85756007", "SCT", "Tissue")  # as in Slicer, for a segment without a terminology
_SEGMENTATION = Code("113076", "DCM", "Segmentation")
_IDENTIFIERS = ("StudyInstanceUID", "SeriesInstanceUID", "SOPClassUID", "SOPInstanceUID")
_MAY_BE_EMPTY = (
    "PatientID", "PatientName", "PatientBirthDate", "PatientSex",
    "AccessionNumber", "StudyID", "StudyDate", "StudyTime",
)  # fmt: skip
_LOSSY = ("LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod")
_MOST_PIXEL_BITS = 8 * (2**32 - 2)  # what one DICOM element holds


@dataclass(frozen=True, repr=False)
class DicomSource:
    """The series that a segmentation refers to. `header` is that of one slice, and so names the patient."""

    lattice: Lattice
    header: Dataset


def dicom_source(scan: object, *, series: str | None = None, progress: Progress | None = None) -> DicomSource | None:
    """Read what `write_dicom_seg` needs of a scan. Call it before the work starts: it refuses what would fail later.

    Args:
        scan: A DICOM folder or one file of it. Any other scan gives a warning and None.
        series: As for `read_scan`.
        progress: Receives that warning, and can cancel.
    """
    path = Path(scan) if isinstance(scan, str | os.PathLike) else None
    if path is None or not (path.is_dir() or is_dicom_file(path)):
        warn(progress, "no DICOM SEG is written: it must refer to a DICOM series, and the scan was not given as one.")
        return None
    if IS_PYDICOM_2 or importlib.util.find_spec("highdicom") is None:
        raise SettingsError(
            "writing DICOM SEG needs highdicom and pydicom 3. Install them, in a clone: pip install '.[dicom]'."
        )
    with reading(path), quiet_pydicom():
        lattice = find_volume(path, series=series, progress=progress or Progress())
        header = read_dataset(lattice.slices[0].file)
        header.remove_private_tags()
        header.decode()
    for keyword in _IDENTIFIERS:
        if not header.get(keyword):
            raise InputError(
                f"{path} lacks its {keyword}, so a DICOM SEG cannot refer to it. "
                "Export it again, with UIDs that are kept or replaced, not removed."
            )
    return DicomSource(lattice, header)


def write_dicom_seg(labels: LabelMap, table: LabelTable, path: StrPath, *, source: DicomSource) -> None:
    """Write one segment for each id that occurs, with a frame for each slice that shows it.

    Args:
        labels: Label ids on the grid of the scan, as `read_scan` gives it.
        table: Their names, colours and terminology.
        path: The file, which is written atomically.
        source: The scan's series, from `dicom_source`.
    """
    import highdicom

    grid = source.lattice.grid
    if not labels.grid.matches(grid):
        raise InputError(f"{path} cannot be written: the labels do not lie on the grid of the DICOM series.")
    present = labels_present(labels, table) or LabelTable([Label(1, "Nothing labelled")])  # DICOM needs one segment
    planes = np.flatnonzero(labels.voxels.any(axis=(0, 1))).tolist() or [0]
    numbers = np.empty((len(planes), *grid.shape[1::-1]), np.min_scalar_type(len(present)))
    for at, plane in enumerate(planes):
        numbers[at] = present.encode(labels.voxels[:, :, plane].T)
    frame_count = sum(np.count_nonzero(np.bincount(plane.ravel())[1:]) for plane in numbers)
    if frame_count * numbers[0].size > _MOST_PIXEL_BITS:
        raise InputError(
            f"{path} would pass DICOM's limit of 4 GB, with {frame_count:,} frames. Label fewer structures."
        )
    with quiet_pydicom():
        stand_ins = _stand_ins(Path(path), source, planes)
        segmentation = highdicom.seg.Segmentation(
            source_images=stand_ins,
            pixel_array=numbers,
            segmentation_type="BINARY",
            segment_descriptions=[_segment(number, label) for number, label in enumerate(present, start=1)],
            series_instance_uid=generate_uid(),
            series_number=_SERIES_NUMBER,
            series_description=f"{_PROGRAM} labels",
            sop_instance_uid=generate_uid(),
            instance_number=1,
            manufacturer=_PROGRAM,
            manufacturer_model_name=_PROGRAM,
            software_versions=__version__,
            device_serial_number="none",
            content_label="LABELS",
        )
        _copy_patient(segmentation, source.header)
        _refer_to_scan(
            segmentation, source, {one.SOPInstanceUID: at for one, at in zip(stand_ins, planes, strict=True)}
        )
        with atomic_path(path) as partial:
            segmentation.save_as(partial)


def _stand_ins(path: Path, source: DicomSource, planes: Sequence[int]) -> list[Dataset]:
    """Describe planes of the grid to highdicom as classic slices.

    It takes only whole series of exactly parallel pictures, which rules out a mosaic, one echo of an enhanced file, a
    resampled series, and a scanner that rounds each slice's orientation afresh.
    """
    first, index2lps = source.lattice.slices[0], LPS_TO_RAS @ source.lattice.grid.index2world
    spacing_mm = abs(index2lps[:3, 2] @ slice_normal(path, first))
    common = dict.fromkeys(_MAY_BE_EMPTY) | {
        "SOPClassUID": MRImageStorage,
        "Modality": "MR",
        "StudyInstanceUID": source.header.StudyInstanceUID,
        "SeriesInstanceUID": source.header.SeriesInstanceUID,
        "FrameOfReferenceUID": source.header.get("FrameOfReferenceUID") or generate_uid(),
        "Columns": first.size[0],
        "Rows": first.size[1],
        "ImageOrientationPatient": _decimals(first.orientation),
        "PixelSpacing": _decimals(first.spacing_mm[::-1]),
        "SliceThickness": _decimals([spacing_mm]),
        "SpacingBetweenSlices": _decimals([spacing_mm]),
    }
    positions = [_decimals(index2lps[:3] @ (0, 0, plane, 1)) for plane in planes]
    return [_dataset(**common, SOPInstanceUID=generate_uid(), ImagePositionPatient=place) for place in positions]


def _copy_patient(segmentation: Dataset, header: Dataset) -> None:
    known = Dataset(dict(header.items()))
    known["SOPClassUID"] = pydicom.DataElement("SOPClassUID", "UI", MRImageStorage)  # highdicom knows no private class
    segmentation.copy_patient_and_study_information(known)
    segmentation.update(_dataset(**{keyword: header.get(keyword) for keyword in _LOSSY if header.get(keyword)}))
    segmentation.SpecificCharacterSet = "ISO_IR 192"  # UTF-8, for the structures' names


def _refer_to_scan(segmentation: Dataset, source: DicomSource, planes: dict[str, int]) -> None:
    """Replace each reference to a stand-in, whose plane `planes` gives, by one to the nearest slice of the scan."""
    slices, indices = source.lattice.slices, source.lattice.indices
    for frame in segmentation.PerFrameFunctionalGroupsSequence:
        (reference,) = frame.DerivationImageSequence[0].SourceImageSequence
        plane = planes.get(reference.ReferencedSOPInstanceUID)
        if plane is None:  # the frames of one plane may share their reference
            continue
        one = slices[plane if indices is None else int(np.abs(indices - plane).argmin())]
        reference.update(_reference(one, source.header))
        if one.is_tile or indices is not None:
            reference.SpatialLocationsPreserved = "NO"
        if "PerFrameFunctionalGroupsSequence" in source.header:
            reference.ReferencedFrameNumber = one.frame + 1
    files = {one.instance[0]: one for one in slices}.values()
    segmentation.SourceImageSequence = [_reference(one, source.header) for one in files]
    segmentation.ReferencedSeriesSequence[0].ReferencedInstanceSequence = list(segmentation.SourceImageSequence)


def _reference(one: Slice, header: Dataset) -> Dataset:
    return _dataset(ReferencedSOPClassUID=header.SOPClassUID, ReferencedSOPInstanceUID=one.instance[0])


def _segment(number: int, label: Label) -> Dataset:
    import highdicom

    category, kind, modifier, region, region_modifier = _terminology_codes(label.terminology or "")
    name, description = segment_texts(label)
    segment = highdicom.seg.SegmentDescription(
        segment_number=number,
        segment_label=name,
        segmented_property_category=category or _TISSUE,
        segmented_property_type=kind or _TISSUE,
        algorithm_type="AUTOMATIC",
        algorithm_identification=highdicom.AlgorithmIdentificationSequence(_PROGRAM, _SEGMENTATION, __version__),
        anatomic_regions=[region] if region else None,
    )
    segment.SegmentDescription, segment.RecommendedDisplayCIELabValue = description, rgb_to_cielab(label.rgb)
    coded = highdicom.sr.CodedConcept.from_code
    if kind and modifier:
        segment.SegmentedPropertyTypeCodeSequence[0].SegmentedPropertyTypeModifierCodeSequence = [coded(modifier)]
    if region and region_modifier:
        segment.AnatomicRegionSequence[0].AnatomicRegionModifierSequence = [coded(region_modifier)]
    return segment


def _terminology_codes(entry: str) -> list[Code | None]:
    """Parse Slicer's `context~category~type~modifier~context~region~modifier`. A code is `scheme^value^meaning`."""
    parts = [*entry.rstrip("|").split("~"), *[""] * 6]
    codes = [parts[at].replace("\\", "/").split("^") for at in (1, 2, 3, 5, 6)]
    return [
        Code(code[1], code[0], cut_text(code[2], LONG_STRING_BYTES)) if len(code) == 3 and all(code) else None
        for code in codes
    ]


def _dataset(**values: object) -> Dataset:
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def _decimals(numbers: Iterable[float]) -> list[str]:
    return [format_number_as_ds(float(number)) for number in numbers]
