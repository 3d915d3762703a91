"""Training on a library, and what it may see."""

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.atlases.anatomy import Anatomy
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.methods.correction.learned import training
from MultiAtlasSegLib.pipeline.labelling import _Pipeline, label_held_out, make_job
from MultiAtlasSegLib.pipeline.training import train_library
from MultiAtlasSegLib.report.methods import methods_paragraph
from support.training import entries, shifted, small_phantom, with_changed_atlas

BEST = Settings.recipe("best")


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_phantom(tmp_path_factory.mktemp("small"))


@pytest.fixture
def labelled(monkeypatch):
    """Each atlas that training labels, with the atlases that it had for that."""
    calls, real = [], label_held_out

    def spy(job, atlas_id, progress, **options):
        labelling = real(job, atlas_id, progress, **options)
        if not options["alter"]:
            calls.append((atlas_id, {atlas.id for atlas in labelling.atlases}))
        return labelling

    monkeypatch.setattr(_Pipeline, "label_held_out", staticmethod(spy))
    return calls


def test_best_beats_the_same_run_uncorrected_and_needs_no_training_after_the_command(small, labelled, capsys):
    assert main(["atlases", "train", str(small.library), "--threads", "1"]) == 0
    assert "ready for the recipe best: " in capsys.readouterr().out
    labelled.clear()
    plain = BEST.with_values({"correction.method": "none"})
    results = [segment(small.scan, small.library, settings=settings, threads=1) for settings in (plain, BEST)]
    truth = np.asarray(nibabel.load(small.truth).dataobj)
    before, after = (np.mean(list(dice_by_label(result.labels.voxels, truth).values())) for result in results)
    assert after > before + 0.01
    assert results[1].record["methods"]["correction"] == "learned"
    assert not labelled


def test_calibration_scales_soft_volumes_alone_and_is_on_record(small):
    raw_settings = BEST.with_values({"correction.calibrate_volumes": False})
    result, raw = (segment(small.scan, small.library, settings=each, threads=1) for each in (BEST, raw_settings))
    factors = result.record["details"]["correction"]["volume_factors"]
    assert any(factor != 1 for factor in factors.values())
    assert np.array_equal(result.labels.voxels, raw.labels.voxels)
    expected = [row.soft_volume_mm3 * factors[str(row.label)] for row in raw.structures]
    assert [row.soft_volume_mm3 for row in result.structures] == pytest.approx(expected, rel=1e-4)
    assert ["calibrated" in methods_paragraph(each.record)[0] for each in (result, raw)] == [True, False]


def test_one_more_atlas_is_labelled_alone_and_gives_the_weights_of_training_at_once(
    small, tmp_path, monkeypatch, labelled, fastest
):
    monkeypatch.setattr(training, "_SMALL_LIBRARY", 3)
    monkeypatch.setattr(training, "_GROWTH", 2)
    library = AtlasLibrary(small.library)
    for cache, atlases in (("whole", library), ("grown", library.subset(exclude=library.ids[-1:])), ("grown", library)):
        labelled.clear()
        monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / cache))
        train_library(make_job(atlases, BEST, fastest), Progress())
    assert labelled == [(library.ids[-1], set(library.ids[:-1]))]
    (whole,) = entries(tmp_path / "whole", "corrector").items()
    assert whole in entries(tmp_path / "grown", "corrector").items()


def test_training_fuses_four_fifths_of_a_library_or_more():
    counts = [len(training.fused_atlases(range(size))) for size in range(1, 300)]
    assert all(0.8 * size <= count <= size for size, count in enumerate(counts, start=1))
    assert len(set(counts)) < 30


def test_the_labels_of_the_atlas_being_scored_have_no_part_in_its_result(small, tmp_path, monkeypatch, fastest):
    monkeypatch.setattr(Anatomy, "is_symmetric", True)  # three coarse phantoms are too few to show it

    def scored(library, cache):
        monkeypatch.setenv("MULTIATLASSEG_CACHE", str(cache))
        labelling = label_held_out(make_job(AtlasLibrary(library), BEST, fastest), "01", Progress())
        assert any(atlas.mirrored for atlas in labelling.atlases)
        return entries(cache, "corrector"), labelling.fused.confidence.tobytes(), labelling.codes.tobytes()

    clean = scored(small.library, tmp_path / "cache")
    assert len(clean[0]) == 1
    assert scored(with_changed_atlas(small.library, tmp_path / "own", "01", shifted), tmp_path / "cache2") == clean
    other = scored(with_changed_atlas(small.library, tmp_path / "other", "02", shifted), tmp_path / "cache")
    assert len(other[0]) == 2
    assert other[2] != clean[2]


def test_cancelled_training_goes_on_where_it_stopped(small, tmp_path, monkeypatch, labelled, fastest):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path))
    job = make_job(AtlasLibrary(small.library), BEST, fastest)
    progress = Progress(lambda event: progress.cancel() if "atlas 3 of 4" in event.text else None)
    with pytest.raises(Cancelled):
        train_library(job, progress)
    assert not entries(tmp_path, "corrector")

    events = []
    assert "the corrector" in train_library(job, Progress(events.append))
    assert labelled == [(name, set(job.library.ids) - {name}) for name in job.library.ids]
    fractions = [event.fraction for event in events]
    assert fractions == sorted(fractions)
    assert len(set(fractions)) > 10
    assert fractions[-1] == 1


def test_with_too_few_atlases_the_correction_is_left_out_with_a_warning(small):
    result = segment(small.scan, small.library, settings="best", only=["01", "02"], threads=1)
    assert "correction" not in result.record["methods"]
    assert any("needs 3 atlases" in warning for warning in result.record["warnings"])


def test_the_corrector_works_on_a_few_structures_with_numpy(small):
    settings = BEST.with_values({"selection.count": 2})
    result = segment(small.scan, small.library, settings=settings, structures=["Left Thalamus"], backend="numpy")
    (row,) = result.structures
    assert np.unique(result.labels.voxels).tolist() == [0, row.label]
    assert dice_by_label(result.labels.voxels, np.asarray(nibabel.load(small.truth).dataobj))[row.label] > 0.7
