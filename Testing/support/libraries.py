"""Tiny libraries, written with nibabel and pynrrd so that the product's writers have no part in them."""

import nibabel
import nrrd
import numpy as np

SHAPE = (20, 22, 18)
AFFINE = np.array([[2.0, 0, 0, -20], [0, 2, 0, -30], [0, 0, 3, 5], [0, 0, 0, 1]])
NAMES = {4: "Left Lobe", 9: "Right Lobe", 2035: "Core"}


def blocks(seed=0):
    """Return an image and its labels: two lobes and a core, whose sizes depend on the seed."""
    labels = np.zeros(SHAPE, np.int32)
    labels[3:8, 4 : 13 + seed % 5, 3:13] = 4
    labels[12:17, 4:16, 3 : 11 + seed % 4] = 9
    labels[8:12, 8:14, 5:12] = 2035
    image = np.select([labels == 4, labels == 9, labels == 2035], [500, 500, 900], 0).astype(np.int16)
    image[labels > 0] += np.random.default_rng(seed).integers(1, 80, np.count_nonzero(labels), dtype=np.int16)
    return image, labels


def save(path, voxels, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".nrrd":
        nrrd.write(str(path), voxels, _placement(affine))
    elif path.suffix == ".mgz":
        nibabel.save(nibabel.MGHImage(voxels, affine), path)
    else:
        nibabel.save(nibabel.Nifti1Image(voxels, affine, dtype=voxels.dtype), path)
    return path


def save_segmentation(path, masks, affine=AFFINE, *, layered=False):
    """Write `{name: (label value, mask)}` as Slicer does, in one layer or in a layer each."""
    header = _placement(affine)
    layers = [value * mask.astype(np.uint8) for value, mask in masks.values()]
    for number, (name, (value, _)) in enumerate(masks.items()):
        fields = {"ID": f"Segment_{number}", "Name": name, "LabelValue": value, "Layer": number * layered}
        header |= {f"Segment{number}_{key}": str(field) for key, field in {**fields, "Color": "1 0 0"}.items()}
    if layered:
        header["kinds"] = ["list", "domain", "domain", "domain"]
        header["space directions"] = np.vstack([np.full(3, np.nan), header["space directions"]])
    path.parent.mkdir(parents=True, exist_ok=True)
    nrrd.write(str(path), np.stack(layers) if layered else np.sum(layers, axis=0, dtype=np.uint8), header)
    return path


def write_library(folder, ids=("a", "b"), names=NAMES):
    for seed, name in enumerate(ids):
        image, labels = blocks(seed)
        save(folder / "images" / f"{name}.nii.gz", image)
        save(folder / "labels" / f"{name}.nii.gz", labels)
    if names:
        (folder / "labels.tsv").write_text("index\tname\n" + "".join(f"{i}\t{name}\n" for i, name in names.items()))
    return folder


def shifted(affine, voxels):
    """Return the affine of a crop that starts at these indices."""
    return affine @ nibabel.affines.from_matvec(np.eye(3), voxels)


def ids_on_grid(library, atlas_id, labels="labels", affine=AFFINE):
    """Return a loaded atlas's label ids, put back on the grid that `blocks` draws on."""
    volume = getattr(library.load(atlas_id), labels)
    indices = np.argwhere(volume.voxels)
    places = np.rint(nibabel.affines.apply_affine(np.linalg.inv(affine) @ volume.grid.index2world, indices))
    ids = np.zeros(SHAPE, np.int64)
    ids[tuple(places.astype(int).T)] = library.table.decode(volume.voxels[tuple(indices.T)])
    return ids


def snapshot(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def _placement(affine):
    return {"space": "right-anterior-superior", "space directions": affine[:3, :3].T, "space origin": affine[:3, 3]}
