"""Standard codes for the catalog's structures, in the notation of labels.tsv's `terminology` column.

Each is a SNOMED CT code of 3D Slicer's "DICOM master list". A structure that is only part of one there, such as a
gyrus or the anterior hippocampus, has none.
"""

_CONTEXT = "Segmentation category and type - DICOM master list"
_CATEGORY = "SCT^123037004^Anatomical Structure"
_NO_REGION = "Anatomic codes - DICOM master list~^^~^^"
_RIGHT, _LEFT, _NO_SIDE = "SCT^24028007^Right", "SCT^7771000^Left", "^^"

# The ids of the right and the left structure.
_SIDED = {
    "427667007^Nucleus accumbens": (23, 30),
    "4958002^Amygdala": (31, 32),
    "11000004^Caudate nucleus": (36, 37),
    "68523003^Cerebral White Matter": (44, 45),
    "5366008^Hippocampus": (47, 48),
    "66720007^Lateral ventricle": (51, 52),
    "14738005^Globus pallidus": (55, 56),
    "89278009^Putamen": (57, 58),
    "42695009^Thalamus": (59, 60),
    "59820001^Blood Vessel": (63, 64),
    "36169008^Insula": (66, 65),
    "3937002^Entorhinal Cortex": (116, 117),
}
# These lie on the midline, or the list offers no side for them.
_UNSIDED = {
    "49841001^Third ventricle": (4,),
    "35918002^Fourth ventricle": (11,),
    "119238007^Brain stem": (35,),
    "33060004^Cerebellar white matter": (40, 41),
    "65216001^Cerebrospinal Fluid": (46,),
    "244453006^Optic chiasm": (69,),
}


def _entry(code: str, side: str) -> str:
    return f"{_CONTEXT}~{_CATEGORY}~SCT^{code}~{side}~{_NO_REGION}"


MICCAI_TERMINOLOGY = {
    **{right: _entry(code, _RIGHT) for code, (right, _) in _SIDED.items()},
    **{left: _entry(code, _LEFT) for code, (_, left) in _SIDED.items()},
    **{label: _entry(code, _NO_SIDE) for code, labels in _UNSIDED.items() for label in labels},
}
