"""Correcting a result's labels as other programs do."""

import nibabel
import nrrd
import numpy as np


def voxels_of(path):
    return np.asarray(nibabel.load(path).dataobj)


def repainted(voxels, old, new, count):
    """Return a copy in which the first `count` voxels of one label have another."""
    voxels = voxels.copy()
    voxels[tuple(np.argwhere(voxels == old)[:count].T)] = new
    return voxels


def save_nifti(path, voxels):
    image = nibabel.load(path)
    nibabel.save(nibabel.Nifti1Image(voxels, image.affine, image.header), path)


def correct_nifti(path, old, new, count):
    voxels = repainted(voxels_of(path), old, new, count)
    save_nifti(path, voxels)
    return voxels


def correct_segmentation(path, old, new, count, **fields):
    """Save it as Slicer may: cropped to what is labelled, and with the segments' values counted from 1."""
    voxels, header = nrrd.read(str(path))
    voxels = repainted(voxels, old, new, count)
    used = np.argwhere(voxels)
    stored = np.zeros(voxels.shape, np.uint8)
    for value, key in enumerate([key for key in header if key.endswith("_LabelValue")], start=1):
        stored[voxels == int(header[key])], header[key] = value, str(value)
    header["space origin"] = header["space origin"] + used.min(axis=0) @ header["space directions"]
    nrrd.write(str(path), stored[tuple(map(slice, used.min(axis=0), used.max(axis=0) + 1))], header | fields)
    return voxels
