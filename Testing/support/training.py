"""A very small phantom library, for tests that label every atlas from the others."""

import shutil

import nibabel
import numpy as np

from MultiAtlasSegLib.atlases.phantom import write_phantom


def small_phantom(folder):
    return write_phantom(folder, atlas_count=4, spacing_mm=5.0)


def with_changed_atlas(library, folder, name, change, *, kind="labels"):
    """Return a copy of a library in which `change` was applied to the voxels of one file."""
    copy = shutil.copytree(library, folder)
    path = copy / kind / f"{name}.nii.gz"
    image = nibabel.load(path)
    voxels = np.asarray(image.dataobj)
    nibabel.save(nibabel.Nifti1Image(change(voxels).astype(voxels.dtype), image.affine), path)
    return copy


def shifted(voxels):
    return np.roll(voxels, 3, axis=1)


def entries(cache, kind):
    """Return the bytes of each cache entry of a kind, by its name."""
    return {path.name: path.read_bytes() for path in cache.glob(f"derived/{kind}/*.arrays")}
