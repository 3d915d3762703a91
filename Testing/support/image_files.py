"""Image files made and read back by other libraries than the product: nibabel, pynrrd and SimpleITK."""

from pathlib import Path

import nibabel
import nrrd
import numpy as np
import SimpleITK as sitk
from scipy.io import netcdf_file

from MultiAtlasSegLib.core.progress import Progress

FLIP_XY = np.diag([-1.0, -1.0, 1.0, 1.0])
SUFFIXES = (".nii", ".nii.gz", ".hdr", ".nrrd", ".nhdr", ".mha", ".mhd", ".mgz", ".mgh")


def some_voxels(shape=(7, 9, 8), dtype=np.int16, seed=0):
    return np.random.default_rng(seed).integers(0, 120, shape).astype(dtype)


def save(path, voxels, affine):
    """Write an image in the format that its name says."""
    path = Path(path)
    if path.suffix in (".nrrd", ".nhdr"):
        nrrd.write(str(path), voxels, nrrd_header(affine))
    elif path.suffix in (".mha", ".mhd"):
        spacing = np.linalg.norm(affine[:3, :3], axis=0)
        image = sitk.GetImageFromArray(voxels.T)
        image.SetSpacing(spacing.tolist())
        image.SetDirection(((FLIP_XY @ affine)[:3, :3] / spacing).ravel().tolist())
        image.SetOrigin((FLIP_XY @ affine)[:3, 3].tolist())
        sitk.WriteImage(image, str(path), useCompression=path.suffix == ".mha")
    elif path.suffix in (".mgz", ".mgh"):
        nibabel.MGHImage(voxels, affine).to_filename(path)
    else:
        kind = nibabel.Nifti1Pair if path.suffix == ".hdr" else nibabel.Nifti1Image
        kind(voxels, affine, dtype=voxels.dtype).to_filename(path)
    return path


def save_with_forms(path, voxels, *, sform=None, qform=None, sform_code=2, zooms=None, unit="mm"):
    image = nibabel.Nifti1Image(voxels, None)
    image.header.set_zooms(zooms or np.linalg.norm((sform if qform is None else qform)[:3, :3], axis=0))
    image.header.set_sform(sform, 0 if sform is None else sform_code)
    image.header.set_qform(qform, 0 if qform is None else 1)
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(path)
    return path


def save_minc1(path, voxels, affine, *, order="zyx"):
    """Write MINC1 as its tools do: each slice's values are stretched over the range of a byte."""
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    starts = np.linalg.solve(affine[:3, :3] / steps, affine[:3, 3])
    stored = voxels.transpose(["xyz".index(letter) for letter in order]).astype(float)
    lowest, highest = stored.min(axis=(1, 2), keepdims=True), stored.max(axis=(1, 2), keepdims=True)
    names = tuple(f"{letter}space" for letter in order)
    with netcdf_file(path, "w") as file:
        for index, name in enumerate(("xspace", "yspace", "zspace")):
            file.createDimension(name, voxels.shape[index])
            axis = file.createVariable(name, "i", (name,))
            axis.spacing, axis.step, axis.start = "regular__", steps[index], starts[index]
            axis.direction_cosines = affine[:3, index] / steps[index]
        for name, values in (("image-min", lowest), ("image-max", highest)):
            file.createVariable(name, "d", names[:1])[:] = values.ravel()
        image = file.createVariable("image", "b", names)
        image.signtype, image.valid_range = "unsigned", np.array([0.0, 255.0])
        image[:] = np.rint((stored - lowest) / np.maximum(highest - lowest, 1) * 255).astype(np.uint8).view(np.int8)
    return path


def nrrd_header(affine):
    lps = FLIP_XY @ affine
    return {"space": "left-posterior-superior", "space directions": lps[:3, :3].T, "space origin": lps[:3, 3]}


def save_segmentation(path, layers, affine, segments):
    """Write `layers[layer, i, j, k]` as Slicer does. `segments` are dicts of fields, such as Name and LabelValue."""
    header = nrrd_header(affine) | {"Segmentation_MasterRepresentation": "Binary labelmap"}
    if len(layers) > 1:
        header["space directions"] = np.vstack([[np.nan] * 3, header["space directions"]])
        header["kinds"] = ["list", "domain", "domain", "domain"]
    for number, fields in enumerate(segments):
        header |= {f"Segment{number}_{key}": str(value) for key, value in ({"ID": f"s{number}"} | fields).items()}
    nrrd.write(str(path), layers if len(layers) > 1 else layers[0], header)
    return path


def itk_affine(path):
    """The RAS matrix with which SimpleITK places a file."""
    image = sitk.ReadImage(str(path))
    lps = np.eye(4)
    lps[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    lps[:3, 3] = image.GetOrigin()
    return FLIP_XY @ lps


def nibabel_voxels(path):
    return np.asarray(nibabel.load(path).dataobj)


class Warnings(Progress):
    """A progress that keeps the warnings."""

    def __init__(self):
        self.texts = []
        super().__init__(lambda event: event.kind == "warning" and self.texts.append(event.text))
