import numpy as np
import pytest

from MultiAtlasSegLib import InputError, Progress, compare
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.grid import make_box
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.io.writers import write_volume
from support.grids import centred_grid
from support.studies import read_rows


def cubes(kind="ras", first=1, second=2, shift=0):
    voxels = np.zeros((20, 24, 22), np.uint32)
    voxels[2 + shift : 6 + shift, 2:6, 2:6] = first
    voxels[10:16, 12:18, 8:14] = second
    return LabelMap(voxels, centred_grid(kind))


def named(path, labels, names):
    write_segmentation(labels, LabelTable(Label(*item) for item in names.items()), path)
    return path


def dice(scores):
    return {score.name or score.label: score.dice for score in scores}


def test_axis_order_does_not_matter(grid_kind):
    result, reference = cubes(grid_kind, second=614454277, shift=1), cubes(grid_kind, second=614454277)
    events = []
    moved, still = compare(result.canonical(), reference, progress=Progress(events.append))
    assert (moved.dice, moved.overlap_ratio, still.dice, still.label) == (0.75, 0.6, 1, 614454277)
    assert moved.hausdorff_mm == pytest.approx(reference.grid.spacing_mm[0])
    assert not [event for event in events if event.kind == "warning"]


def test_what_lies_beyond_a_cropped_reference_counts_against_the_result():
    reference = cubes(second=0).cropped(make_box((2, 2, 2), (6, 6, 6)))
    moved, invented = compare(cubes(shift=2), reference)
    assert (moved.dice, moved.hausdorff_mm, invented.dice, invented.volume_mm3) == (0.5, 2, 0, pytest.approx(216))


def test_other_voxels_are_resampled_with_a_warning():
    reference = cubes()
    coarse = LabelMap(reference.voxels[::2, ::2, ::2], reference.grid.coarsened(2))
    with pytest.warns(UserWarning, match="resampled"):
        assert dice(compare(coarse, reference)) == {1: 1, 2: 1}


def test_segments_are_matched_by_name_whatever_their_values(tmp_path):
    result = named(tmp_path / "a.seg.nrrd", cubes(), {1: "Left-Caudate", 2: "Putamen"})
    swapped = named(tmp_path / "b.seg.nrrd", cubes(first=2, second=1), {2: "left caudate", 1: "Putamen"})
    assert dice(compare(result, swapped)) == {"left caudate": 1, "Putamen": 1}
    other = named(tmp_path / "c.seg.nrrd", cubes(), {1: "Left-Caudate", 2: "Thalamus"})
    with pytest.warns(UserWarning, match="'Putamen' has no match"):
        assert dice(compare(result, other)) == {"Left-Caudate": 1, "Thalamus": 0, "Putamen": 0}
    unnamed = named(tmp_path / "d.seg.nrrd", cubes(), {1: "Segment_1", 2: "Segment_2"})
    with pytest.warns(UserWarning, match="matched by id"):
        assert set(dice(compare(result, unnamed)).values()) == {1}


def test_maps_of_different_places_and_an_empty_reference_are_refused():
    far = LabelMap(cubes().voxels, centred_grid("ras", centre=(300, 0, 0)))
    with pytest.raises(InputError, match="300 mm apart"):
        compare(far, cubes())
    with pytest.raises(InputError, match="holds no label"):
        compare(cubes(), cubes(first=0, second=0))


def test_the_command_scores_an_output_folder_and_never_overwrites_an_input(tmp_path, capsys):
    named(tmp_path / "labels.seg.nrrd", cubes(shift=1, second=0), {1: "=1+1"})
    write_volume(cubes(), tmp_path / "truth.nii")
    arguments = ["compare", str(tmp_path), str(tmp_path / "truth.nii"), "-o"]
    assert main([*arguments, str(tmp_path / "scores.csv")]) == 0
    assert capsys.readouterr().out.endswith("(2): 0.3750\n")
    moved, missed = read_rows(tmp_path / "scores.csv")
    assert (moved["name"], moved["dice"], moved["hausdorff_mm"]) == ("'=1+1", "0.7500", "1.000")
    assert (missed["dice"], missed["mad_mm"], missed["reference_volume_mm3"]) == ("0.0000", "", "216.000")
    assert main([*arguments, str(tmp_path / "truth.nii")]) == 2
