"""The intracranial volume of phantom heads, whose cavity is known, and of a real one."""

import numpy as np
import pytest

from Benchmarks.known_changes import with_atrophy
from MultiAtlasSegLib import AtlasLibrary, Settings, read_scan, segment
from MultiAtlasSegLib.atlases.phantom import phantom_subject, write_phantom
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.tables import read_csv
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.measures.intracranial.measure import measure_intracranial
from MultiAtlasSegLib.measures.intracranial.wall import OFFSETS_MM, wall_offsets_mm
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.report.methods import methods_paragraph

SPACING_MM = 2.5
QUICK = Settings().with_values({"output.report": False, "registration.method": "affine", "selection.mirror": False})


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return write_phantom(tmp_path_factory.mktemp("brains"), atlas_count=1, spacing_mm=4).library


@pytest.fixture(scope="module")
def head():
    return phantom_subject(0, spacing_mm=SPACING_MM, skull=True)


@pytest.fixture(scope="module")
def measured(library, fastest):
    def measure(scan, atlases=library):
        job = make_job(AtlasLibrary(atlases), Settings(), fastest)
        measure_intracranial(scan, None, job, Progress())
        assert ("intracranial_mask" in job.log.images) == (job.log.details["intracranial"]["reason"] is None)
        return job.log.details["intracranial"]

    return measure


@pytest.fixture(scope="module")
def result(head, library):
    return segment(head.scan, library, settings=QUICK, threads=1)


@pytest.fixture(scope="module")
def volume_mm3(result):
    return result.record["details"]["intracranial"]["volume_mm3"]


@pytest.mark.parametrize("gap_mm", [0, 3, 9])
@pytest.mark.parametrize(
    ("fluid", "bone"), [(0.3, 0.05), (1.8, 0.1), (0.05, 0.05)], ids=["dark fluid", "bright fluid", "as dark as bone"]
)
def test_the_wall_lies_beyond_any_width_of_fluid(fluid, bone, gap_mm):
    layers = np.digitize(OFFSETS_MM, np.array([0, gap_mm, gap_mm + 2.5, gap_mm + 7, gap_mm + 9]) - 0.25)
    profile = np.array([1, fluid, bone, 0.7, bone, 1.5])[layers]  # then marrow, the outer bone and the scalp
    assert wall_offsets_mm(profile[None], fluid) == pytest.approx([gap_mm], abs=0.5)


def test_air_or_the_scans_end_beyond_the_brain_is_no_wall():
    profiles = np.stack([np.where(OFFSETS_MM < 0, 1, beyond) for beyond in (0, np.nan)])
    assert np.isnan(wall_offsets_mm(profiles, 0.3)).all()


def test_a_run_writes_the_cavitys_volume_and_mask_and_says_how(result, volume_mm3, head, tmp_path):
    result.write(tmp_path)
    totals = {row["name"]: float(row["volume_mm3"]) for row in read_csv(tmp_path / "totals.csv")}
    mask = read_label_map(tmp_path / "intracranial_mask.nii.gz").voxels
    assert totals["intracranial"] == volume_mm3 == pytest.approx(mask.sum() * SPACING_MM**3, rel=0.005)
    assert volume_mm3 == pytest.approx(head.brain_mask.voxels.sum() * SPACING_MM**3, rel=0.1)
    assert dice_by_label(mask, head.brain_mask.voxels)[1] > 0.95
    assert mask[head.labels.voxels > 0].mean() > 0.999
    assert "inside of the skull" in methods_paragraph(result.record)[0]


def test_it_does_not_follow_a_brain_that_loses_a_quarter(measured, head, volume_mm3):
    fluid = np.median(head.scan.voxels[head.labels.voxels == 4])
    scan = with_atrophy(head.scan, head.brain_mask.voxels > 0, fluid, 0.9)
    assert measured(scan)["volume_mm3"] == pytest.approx(volume_mm3, rel=0.02)


def test_it_is_the_same_in_another_contrast(measured, volume_mm3):
    scan = phantom_subject(0, spacing_mm=SPACING_MM, skull=True, contrast="t2").scan
    assert measured(scan)["volume_mm3"] == pytest.approx(volume_mm3, rel=0.015)


def test_it_scales_with_the_head_whatever_its_storage_and_units(measured, head, volume_mm3):
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = head.scan.grid.shape[0] - 1
    grid = Grid(head.scan.grid.shape, np.diag([0.6, 0.6, 0.6, 1]) @ head.scan.grid.index2world @ flip)
    scan = Scan(head.scan.voxels[::-1] / 1000 - 3, grid)
    assert measured(scan)["volume_mm3"] == pytest.approx(0.6**3 * volume_mm3, rel=0.015)


def test_a_library_of_crops_gives_it_too(measured, head, volume_mm3, tmp_path):
    atlas, box = phantom_subject(2, spacing_mm=4), np.s_[12:30, 16:34, 20:32]
    write_volume(atlas.scan.cropped(box), tmp_path / "images/a.nii")
    write_volume(atlas.labels.cropped(box), tmp_path / "labels/a.nii")
    assert measured(head.scan, tmp_path)["volume_mm3"] == pytest.approx(volume_mm3, rel=0.015)


@pytest.mark.parametrize("padded", [False, True])
def test_a_head_without_its_top_has_none(measured, head, padded):
    nx, ny, nz = head.scan.grid.shape
    top = np.argwhere(head.brain_mask.voxels)[:, 2].max() - round(22 / SPACING_MM)
    scan = head.scan.cropped(np.s_[0:nx, 0:ny, 0:top])
    found = measured(scan.cropped(np.s_[0:nx, 0:ny, 0:nz]) if padded else scan)
    assert found["volume_mm3"] is None and "cut off" in found["reason"]


@pytest.mark.parametrize("stripping", ["auto", "always"])
def test_a_stripped_brains_volume_is_never_passed_off_as_it(library, stripping):
    settings = QUICK.with_values({"preparation.skull_stripping": stripping})
    result = segment(phantom_subject(0, spacing_mm=4).scan, library, settings=settings, threads=1)
    found = result.record["details"]["intracranial"]
    assert found["volume_mm3"] is None and "skull" in found["reason"]
    assert "intracranial_mask" not in result.images and "intracranial" not in result.record["methods"]


@pytest.mark.real
def test_it_does_not_follow_a_real_brain_that_loses_a_seventh(data):
    def run(scan):
        return segment(scan, data / "miccai2012/atlases", only=["1000"], settings="fast", threads=1)

    scan = read_scan(data / "heads/IBSR_01.mgz").canonical()
    inside = read_label_map(data / "heads/IBSR_01_brain.nii.gz").canonical().voxels > 0
    before = run(scan)
    after = run(with_atrophy(scan, inside, np.median(scan.voxels[np.isin(before.labels.voxels, (51, 52))]), 0.95))
    volumes_mm3 = [result.record["details"]["intracranial"]["volume_mm3"] for result in (before, after)]
    assert np.count_nonzero(after.labels.voxels) < 0.92 * np.count_nonzero(before.labels.voxels)
    assert volumes_mm3[1] == pytest.approx(volumes_mm3[0], rel=0.025)
    assert 1.02 < volumes_mm3[0] / (inside.sum() * scan.grid.voxel_volume_mm3) < 1.25
