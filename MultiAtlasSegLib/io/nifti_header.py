"""The fields of Analyze 7.5, NIfTI-1 and NIfTI-2 headers that the library uses, after nifti1.h and nifti2.h."""

import numpy as np

VOXEL_TYPES = {
    2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4", 1024: "i8", 1280: "u8",
}  # fmt: skip
OTHER_VOXEL_TYPES = {32: "complex", 1792: "complex", 2048: "complex", 128: "RGB", 2304: "RGBA"}

# name: (type and offset in NIfTI-1, type and offset in NIfTI-2)
_FIELDS = {
    "sizeof_hdr": (("i4", 0), ("i4", 0)),
    "dim": (("(8,)i2", 40), ("(8,)i8", 16)),
    "datatype": (("i2", 70), ("i2", 12)),
    "bitpix": (("i2", 72), ("i2", 14)),
    "pixdim": (("(8,)f4", 76), ("(8,)f8", 104)),
    "vox_offset": (("f4", 108), ("i8", 168)),
    "scl_slope": (("f4", 112), ("f8", 176)),
    "scl_inter": (("f4", 116), ("f8", 184)),
    "xyzt_units": (("u1", 123), ("i4", 500)),
    "qform_code": (("i2", 252), ("i4", 344)),
    "sform_code": (("i2", 254), ("i4", 348)),
    "quatern": (("(6,)f4", 256), ("(6,)f8", 352)),
    "srow": (("(12,)f4", 280), ("(12,)f8", 400)),
    "magic": (("S4", 344), ("S4", 4)),
}
SPM_ORIGIN_OFFSET = 253  # in Analyze: three int16, the voxel at the world's origin, counted from 1


def _layout(version: int, size: int) -> np.dtype:
    formats, offsets = zip(*(places[version - 1] for places in _FIELDS.values()), strict=True)
    return np.dtype({"names": list(_FIELDS), "formats": list(formats), "offsets": list(offsets), "itemsize": size})


NIFTI1 = _layout(1, 348)
NIFTI2 = _layout(2, 540)
