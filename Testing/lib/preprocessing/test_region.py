"""Libraries that are not whole adult brains: crops, slabs, other sizes and organs without a mirror image."""

from dataclasses import replace

import numpy as np
import pytest

from Benchmarks.known_changes import shrunk
from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.pipeline.labelling import make_job, prepared_regions
from MultiAtlasSegLib.preprocessing.working_grid import working_spacing_mm
from support.scoring import dice_by_id

LEFT, RIGHT = (10, 12, 17), (49, 51, 53)  # thalamus, putamen and hippocampus
NAMES = ("Thalamus", "Putamen", "Hippocampus")


def rewritten(phantom, folder, change, names):
    """Write the phantom's library anew, with `change(image, ids)` applied to each atlas."""
    library = AtlasLibrary(phantom.library)
    for name in library.ids:
        files = library.atlas_files(name)
        changed = change(read_scan(files.image), read_label_map(files.labels))
        for part, volume in zip(("images", "labels"), changed, strict=True):
            (folder / part).mkdir(parents=True, exist_ok=True)
            write_volume(volume, folder / part / f"{name}.nii")
    (folder / "labels.tsv").write_text("index\tname\n" + "".join(f"{n}\t{name}\n" for n, name in names.items()))
    return folder


def left_crop(image, labels):
    labels = labels.with_voxels(labels.voxels * np.isin(labels.voxels, LEFT))
    box = bounding_box(labels.voxels, margin=4)
    return image.cropped(box), labels.cropped(box)


@pytest.fixture(scope="module")
def sided(phantom, tmp_path_factory):
    names = {n: f"Left {name}" for n, name in zip(LEFT, NAMES, strict=True)}
    return rewritten(phantom, tmp_path_factory.mktemp("sided"), left_crop, names)


@pytest.fixture(scope="module")
def sideless(phantom, tmp_path_factory):
    return rewritten(phantom, tmp_path_factory.mktemp("sideless"), left_crop, dict(zip(LEFT, NAMES, strict=True)))


@pytest.fixture(scope="module")
def whole(phantom):
    return dice_by_id(segment(phantom.scan, phantom.library), phantom.truth)


def test_crops_with_a_side_label_that_side_of_a_whole_brain(phantom, sided, whole):
    result = segment(phantom.scan, sided)
    dice = dice_by_id(result, phantom.truth)
    assert set(np.unique(result.labels.voxels)) == {0, *LEFT}
    assert np.mean([dice[n] - whole[n] for n in LEFT]) > -0.03
    assert result.status != "fail"


def test_crops_without_a_side_label_both_and_name_them(phantom, sideless):
    result = segment(phantom.scan, sideless, settings=Settings().with_values({"output.probabilities": "Putamen"}))
    assert {row.label: row.name for row in result.structures} == {
        n + offset: f"{side} {name}"
        for side, offset in (("Left", 0), ("Right", 100))
        for n, name in zip(LEFT, NAMES, strict=True)
    }
    truth = read_label_map(phantom.truth).voxels.astype(int)
    for left, right in zip(LEFT, RIGHT, strict=True):
        truth[truth == right] = left + 100
    dice = dice_by_id(result, truth)
    assert min(dice[n + offset] for n in LEFT for offset in (0, 100)) > 0.7
    assert result.probability("Right Putamen").voxels[truth == 112].mean() > 0.6


def test_an_roi_chooses_among_places_that_look_alike(phantom, sided):
    scan, truth = read_scan(phantom.scan), read_label_map(phantom.truth).voxels
    twice = Scan(np.concatenate([scan.voxels] * 2), Grid((2 * len(truth), *truth.shape[1:]), scan.grid.index2world))
    for place in (0, 1):
        centre = twice.grid.to_world(
            np.argwhere(np.isin(truth, LEFT)).mean(axis=0) + np.array([place * len(truth), 0, 0])
        )
        halves = np.split(segment(twice, sided, settings="fast", roi=[*centre, 40, 40, 40]).labels.voxels, 2)
        assert not halves[1 - place].any()
        assert (halves[place][truth == 10] == 10).mean() > 0.7


@pytest.mark.parametrize(("roi", "words"), [([900, 0, 0, 9, 9, 9], "outside the scan"), ([0] * 6, "sizes above 0")])
def test_an_roi_that_cannot_help_is_refused(phantom, sided, roi, words):
    with pytest.raises(InputError, match=words):
        segment(phantom.scan, sided, roi=roi)


def test_a_region_that_is_not_there_fails_and_says_so(phantom, sided):
    from scipy import ndimage

    scan = read_scan(phantom.scan)
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=scan.grid.shape), 1.5)
    result = segment(scan.with_voxels(blobs - blobs.min()), sided, settings="fast")
    assert result.status == "fail"
    assert "region-not-found" in [finding.code for finding in result.findings]


@pytest.mark.parametrize("factor", [0.55, 1.8])
def test_anatomy_of_another_size_is_labelled_as_well(phantom, whole, factor):
    scan = read_scan(phantom.scan)
    scaled = replace(scan, grid=Grid(scan.grid.shape, np.diag([factor] * 3 + [1]) @ scan.grid.index2world))
    result = segment(scaled, phantom.library)
    assert np.mean(list(dice_by_id(result, phantom.truth).values())) > np.mean(list(whole.values())) - 0.02


def test_an_oblique_slab_keeps_its_resolution_in_the_plane(phantom, tmp_path):
    from scipy.spatial.transform import Rotation

    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xy", [40, 35], degrees=True).as_matrix()

    def slab(image, labels):
        grid = Grid(image.voxels[:, :, ::3].shape, turn @ image.grid.index2world @ np.diag([1, 1, 3, 1]))
        return Scan(image.voxels[:, :, ::3], grid), LabelMap(labels.voxels[:, :, ::3], grid)

    library = AtlasLibrary(rewritten(phantom, tmp_path, slab, {10: "Thalamus"}))
    grid = slab(read_scan(phantom.scan), read_label_map(phantom.truth))[0].grid
    assert working_spacing_mm(grid, library) == pytest.approx([3, 3, 9], rel=1e-4)


@pytest.mark.parametrize("factor", [0.5, 0.74, 1.0, 2.0])
def test_a_scaled_subject_gets_as_many_voxels_as_the_atlases(phantom, factor):
    library = AtlasLibrary(phantom.library)
    size_mm = factor * np.median([extent.size_mm for extent in library.extents().values()])
    grid = Grid((60, 60, 60), np.diag([3 * factor] * 3 + [1]))
    assert working_spacing_mm(grid, library, size_mm) == pytest.approx([3 * factor] * 3, rel=0.02)


def test_left_and_right_in_names_do_not_make_an_organ_symmetric(phantom, tmp_path):
    names = {10: "Left ventricle", 12: "Myocardium", 17: "Right ventricle"}
    library = rewritten(phantom, tmp_path, left_crop, names)
    settings = Settings.recipe("fast").with_values({"selection.mirror": True})
    result = segment(library / "images" / "01.nii", library, exclude=["01"], settings=settings)
    assert not any(atlas["mirrored"] for atlas in result.record["atlases"])
    assert not any("swapped" in warning for warning in result.record["warnings"])


@pytest.mark.real
def test_a_located_heart_of_unusual_shape_is_not_taken_for_another_contrast(data, fastest):
    library = AtlasLibrary(data / "heart")
    atlas = library.load("s12")
    scan, _ = shrunk(atlas.image, [atlas.labels.voxels == library.table.code(3)], 0.3)
    job = make_job(library.subset(exclude=["s12"]), Settings(), fastest)
    [(subject, job)] = prepared_regions(Subject(scan), job, Progress())
    assert subject.region and not job.atlases.synthesised


@pytest.mark.real
def test_a_real_heart_is_found_in_its_chest(data):
    library = AtlasLibrary(data / "heart")
    files = library.atlas_files("s12")
    result = segment(files.image, library, only=["s17", "s23", "s29", "s33", "s36"])
    assert np.mean(list(dice_by_id(result, files.labels).values())) > 0.8
