"""`validate`."""

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.errors import Cancelled, InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study import validation, validation_worker
from MultiAtlasSegLib.study.validation import split_into_folds, validate
from support.studies import QUICK, read_rows
from support.training import entries, shifted, small_phantom, with_changed_atlas

IDS = ("01", "02", "03", "04")
CHEAP = Settings().with_values(QUICK)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_phantom(tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="module")
def validated(small, tmp_path_factory):
    output = tmp_path_factory.mktemp("validated")
    arguments = ["--atlases", str(small.library), "-o", str(output), "--threads", "1"]
    assert main(["validate", *arguments, "--recipe", "default", "--recipe", "fast"]) == 0
    return output


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def labelled(monkeypatch):
    """Each atlas that a trial labels, with the atlases that it had for that."""
    calls, real = [], validation_worker.label_held_out

    def spy(job, atlas_id, progress, **options):
        labelling = real(job, atlas_id, progress, **options)
        calls.append((atlas_id, labelling.job.library.ids))
        return labelling

    monkeypatch.setattr(validation_worker, "label_held_out", spy)
    return calls


def true_dice(result, truth_path):
    found, truth = result.labels.voxels, np.asarray(nibabel.load(truth_path).dataobj)
    sizes = {row.label: np.sum(found == row.label) + np.sum(truth == row.label) for row in result.structures}
    return {label: 2 * np.sum((found == label) & (truth == label)) / size for label, size in sizes.items()}


def test_scores_are_those_of_segmenting_the_atlas_with_itself_excluded(small, validated):
    rows = read_rows(validated / "scores.csv")
    assert list(rows[0])[:7] == ["recipe", "atlas", "label", "name", "dice", "mad_mm", "hausdorff_mm"]
    assert [(row["recipe"], row["atlas"]) for row in rows[::15]] == [(r, a) for r in ("default", "fast") for a in IDS]
    result = segment(small.library / "images/02.nii.gz", small.library, exclude=["02"], threads=1)
    scores = {int(r["label"]): float(r["dice"]) for r in rows if (r["recipe"], r["atlas"]) == ("default", "02")}
    assert scores == pytest.approx(true_dice(result, small.library / "labels/02.nii.gz"), abs=1e-4)
    own = [row for row in rows if (row["recipe"], row["atlas"]) == ("default", "02")]
    for column in ("volume_mm3", "soft_volume_mm3"):
        volumes = [getattr(row, column) for row in result.structures]
        assert [float(row[column]) for row in own] == pytest.approx(volumes, rel=1e-4)
    assert "Paired tests" in (validated / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("measure", ["soft_volume_mm3", "volume_mm3"])
def test_the_agreement_is_that_of_the_scores_with_the_atlases_files(measure, small, validated):
    wanted = {"recipe": "fast", "name": "Brain Stem"}.items()
    (row,) = (r for r in read_rows(validated / "agreement.csv") if wanted <= r.items() and r["measure"] == measure)
    measured = np.array([float(r[measure]) for r in read_rows(validated / "scores.csv") if wanted <= r.items()])
    maps = [nibabel.load(small.library / f"labels/{name}.nii.gz") for name in IDS]
    traced = np.array([np.sum(m.get_fdata() == int(row["label"])) * np.prod(m.header.get_zooms()) for m in maps])
    assert float(row["bias_mm3"]) == pytest.approx(np.mean(measured - traced), abs=0.1)
    assert float(row["slope"]) == pytest.approx(np.polyfit(traced, measured, 1)[0], abs=1e-3)


def test_volumes_leave_out_where_an_atlas_was_not_traced(small, tmp_path):
    def half_traced(voxels):
        return np.where(np.arange(voxels.shape[1])[:, None] < voxels.shape[1] // 2, 99, voxels)

    library = with_changed_atlas(small.library, tmp_path / "library", "02", half_traced)
    names = "".join(f"{label.id}\t{label.name}\t\n" for label in AtlasLibrary(small.library).table)
    (library / "labels.tsv").write_text(f"index\tname\tignore\n{names}99\tNot traced\tyes\n")
    whole, half = (validate(each, tmp_path / "out", recipes=CHEAP, threads=1)[1] for each in (small.library, library))
    assert 99 not in half.soft_volumes_mm3
    soft = sum(half.soft_volumes_mm3.values())
    assert soft == pytest.approx(sum(score.volume_mm3 for score in half.scores), rel=0.05)
    assert soft < 0.7 * sum(whole.soft_volumes_mm3.values())


def test_two_settings_of_one_recipe_are_not_taken_for_one(small, tmp_path):
    with pytest.raises(InputError, match="both of the recipe default"):
        validate(small.library, tmp_path / "out", recipes=["default", CHEAP])


def test_a_validated_library_gives_an_expected_dice_near_the_true_one(small, validated):
    result = segment(small.scan, small.library, threads=1)
    dice = true_dice(result, small.truth)
    assert np.mean([abs(row.expected_dice - dice[row.label]) for row in result.structures]) < 0.04
    (row,) = segment(small.scan, small.library, structures=["Brain Stem"], threads=1).structures
    assert row.expected_dice == pytest.approx(dice[row.label], abs=0.1)


@pytest.mark.parametrize(
    ("options", "sharpened"),
    [({}, True), ({"exclude": ["01"]}, False), ({"settings": Settings().with_values({"selection.count": 3})}, False)],
)
def test_a_validation_sharpens_the_expected_dice_of_its_own_atlases_and_settings(small, validated, options, sharpened):
    quality = segment(small.scan, small.library, threads=1, **options).record["details"]["quality"]
    assert ("validation" in quality["expected_dice_source"]) == sharpened


def test_a_cancelled_validation_writes_nothing_and_goes_on_where_it_stopped(small, tmp_path, cache, labelled):
    library, output = AtlasLibrary(small.library), tmp_path / "out"
    progress = Progress(lambda event: progress.cancel() if "(2 of 4)" in event.text else None)
    with pytest.raises(Cancelled):
        validate(library, output, recipes=[CHEAP], threads=1, progress=progress)
    assert not output.exists()
    validate(library, output, recipes=[CHEAP], threads=1)
    assert [name for name, _ in labelled] == list(IDS)
    assert len(read_rows(output / "scores.csv")) == 4 * 15


def test_another_fusion_reuses_every_registration(small, tmp_path, cache):
    library = AtlasLibrary(small.library).subset(only=IDS[:2])
    validate(library, tmp_path / "out", recipes=[Settings()], threads=1)
    kept = entries(cache, "registration")
    assert len(kept) >= 2
    validate(library, tmp_path / "out", recipes=[Settings().with_values({"fusion.method": "majority"})], threads=1)
    assert entries(cache, "registration") == kept
    assert len(entries(cache, "trial")) == 4
    stiffer = Settings().with_values({"local_correlation.field_sigma": 2})
    validate(library, tmp_path / "out", recipes=[stiffer], threads=1)
    assert len(entries(cache, "registration")) == 2 * len(kept)


def test_a_fold_is_left_out_as_a_whole(small, tmp_path, cache, labelled):
    validate(AtlasLibrary(small.library), tmp_path / "out", recipes=[CHEAP], folds=2, structures=["Brain Stem"])
    assert dict(labelled) == {"01": ("02", "04"), "03": ("02", "04"), "02": ("01", "03"), "04": ("01", "03")}
    assert [row["name"] for row in read_rows(tmp_path / "out/scores.csv")] == ["Brain Stem"] * 4


def test_folds_are_even_and_cover_every_atlas():
    assert set(split_into_folds("abcdefg", 3).values()) == {("a", "d", "g"), ("b", "e"), ("c", "f")}


def test_the_report_names_an_atlas_with_wrong_labels(phantom, tmp_path):
    library = AtlasLibrary(with_changed_atlas(phantom.library, tmp_path / "library", "03", shifted))
    validate(library, tmp_path / "out", recipes=[CHEAP], threads=1)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert [name for name in library.ids if f"Atlas {name} stands out" in page] == ["03"]


def test_a_trial_that_fails_is_reported_and_spares_the_others(small, tmp_path, cache, monkeypatch):
    def run_trial(opened, task, progress):
        if task.atlas == "02":
            raise InputError("out of order")
        return validation_worker.run_trial(opened, task, progress)

    monkeypatch.setattr(validation, "run_trial", run_trial)
    trials = validate(AtlasLibrary(small.library), tmp_path / "out", recipes=[CHEAP], threads=1)
    assert [trial.cause for trial in trials] == [None, "out of order", None, None]
    assert "out of order" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--only", "01"], "two atlases"),
        (["--folds", "5"], "from 2 to 4"),
        (["--folds", "1"], "from 2 to 4"),
        (["--structures", "Brain Stern"], "Brain Stem"),
    ],
)
def test_a_validation_that_cannot_work_is_refused(small, tmp_path, capsys, arguments, words):
    assert main(["validate", "--atlases", str(small.library), "-o", str(tmp_path / "out"), *arguments]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_report_of_a_segmentation_is_never_replaced(small, tmp_path):
    (tmp_path / "run.json").write_text("{}")
    with pytest.raises(InputError, match="holds a segmentation"):
        validate(AtlasLibrary(small.library), tmp_path, recipes=[CHEAP])
