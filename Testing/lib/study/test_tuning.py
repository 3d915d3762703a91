"""`atlases tune`: the search on scores whose truth is known, and then the whole command on the phantom."""

import itertools
import math
import zlib

import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, Cancelled, InputError, Progress, Settings, SettingsError, tune_settings
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.evaluation.scores import mean_dice
from MultiAtlasSegLib.methods import tunable
from MultiAtlasSegLib.methods.tunable import Change, changes_to_try
from MultiAtlasSegLib.study import tuning
from MultiAtlasSegLib.study.tuning_search import OutOfTime, search
from MultiAtlasSegLib.study.validation import validate
from support.libraries import write_library
from support.training import small_phantom

ATLASES = [f"{number:02}" for number in range(12)]
CHANGES = [Change(f"method.key{number // 2}", number) for number in range(16)]
BLURRED = Settings().with_values(
    {"registration.method": "affine", "selection.method": "all", "joint.smoothing_voxels": 2.0}
)


class Simulated:
    """Trials of one second, whose Dice is 0.8 plus the changes' true effects, plus noise."""

    def __init__(self, effects=(), *, seed=0, seconds=math.inf, noise=0.01):
        self.effects, self.seed, self.left, self.noise, self.done = dict(effects), seed, seconds, noise, {}

    def dice(self, choice, atlas):
        key = (tuple(sorted(choice)), atlas)
        if key not in self.done:
            if self.left < 1:
                raise OutOfTime
            self.left -= 1
            noise = np.random.default_rng([self.seed, zlib.crc32(repr(key).encode())]).normal(0, self.noise)
            self.done[key] = 0.8 + sum(self.effects.get(change, 0) for change in choice) + noise * bool(choice)
        return self.done[key]

    def seconds(self, choice, atlas):
        return 1.0

    def seconds_left(self):
        return self.left


def test_the_reported_gain_of_pure_noise_is_zero_and_the_defaults_nearly_always_stay():
    found = [search(CHANGES, ATLASES, Simulated(seed=seed)) for seed in range(60)]
    assert np.mean([max(each.tried.values()) for each in found]) > 0.004  # what choosing the best would claim
    assert abs(np.mean([each.gain.mean_difference for each in found])) < 0.002  # its standard error is 0.0004
    assert sum(bool(each.choice) for each in found) <= 4


def test_real_gains_are_combined_with_the_best_value_of_each_setting():
    effects = {CHANGES[0]: 0.01, CHANGES[1]: 0.03, CHANGES[6]: 0.02, CHANGES[8]: -0.05}
    found = search(CHANGES, ATLASES, Simulated(effects, noise=0.0003))
    assert (found.choice, found.hurried) == ((CHANGES[1], CHANGES[6]), False)
    assert found.gain.mean_difference == pytest.approx(0.05, abs=0.001)


def test_a_sure_gain_that_is_too_small_to_matter_is_not_taken():
    found = search(CHANGES, ATLASES, Simulated({CHANGES[0]: 0.001}, noise=0.00001))
    assert found.gain.interval[0] > 0
    assert found.choice == ()


def test_a_change_that_fails_on_one_atlas_is_not_taken():
    class Failing(Simulated):
        def dice(self, choice, atlas):
            return math.nan if CHANGES[0] in choice and atlas == "07" else super().dice(choice, atlas)

    assert search(CHANGES, ATLASES, Failing({CHANGES[0]: 0.03}, noise=0)).choice == ()


@pytest.mark.parametrize(("seconds", "choice"), [(3, ()), (8, ()), (13, (CHANGES[0],)), (60, (CHANGES[0], CHANGES[2]))])
def test_a_short_time_gives_the_choice_that_was_tried_to_the_end(seconds, choice):
    trials = Simulated({CHANGES[0]: 0.03, CHANGES[2]: 0.02}, seconds=seconds, noise=0.0003)
    found = search(CHANGES, ATLASES, trials)
    assert found.choice == choice
    assert (found.gain is None) == (choice == ())


def test_time_is_spared_for_combining_the_changes_when_a_later_one_is_slow():
    class Slow(Simulated):
        def dice(self, choice, atlas):
            self.left -= 4 * (choice == (CHANGES[3],) and (choice, atlas) not in self.done)
            return super().dice(choice, atlas)

    found = search(CHANGES, ATLASES, Slow({CHANGES[0]: 0.03, CHANGES[2]: 0.02}, seconds=55, noise=0.0003))
    assert (found.choice, found.hurried) == ((CHANGES[0], CHANGES[2]), True)


def test_every_value_to_try_is_a_valid_setting():
    for key, values in tunable.VALUES.items():
        assert all(Settings().with_values({key: value})[key] == value for value in values)


def test_only_the_methods_in_use_are_tuned(tmp_path):
    library = AtlasLibrary(write_library(tmp_path))
    changes = changes_to_try(BLURRED, library)
    assert {change.key.partition(".")[0] for change in changes} <= {"joint", "selection"}
    assert not any("second_channel" in change.key for change in changes_to_try(Settings(), library))


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_phantom(tmp_path_factory.mktemp("small")).library


@pytest.fixture
def one_setting(monkeypatch):
    monkeypatch.setattr(tunable, "VALUES", {"joint.smoothing_voxels": (0.5,)})


def test_the_command_mends_a_bad_setting_and_validate_confirms_the_gain(small, one_setting, tmp_path, capsys):
    BLURRED.save(tmp_path / "bad.toml")
    run = ["atlases", "tune", str(small), "-o", str(tmp_path / "tuned.toml"), "--settings", str(tmp_path / "bad.toml")]
    assert main([*run, "--threads", "1"]) == 0
    printed, tuned = capsys.readouterr().out, Settings.load(tmp_path / "tuned.toml")
    assert tuned == BLURRED.with_values({"joint.smoothing_voxels": 0.5})
    trials = (validate(AtlasLibrary(small), tmp_path / "check", recipes=[each], threads=1) for each in (BLURRED, tuned))
    before, after = (np.mean([mean_dice(trial.scores) for trial in each]) for each in trials)
    assert f"did not choose: {before:.3f} as given, {after:.3f} tuned" in printed


def test_a_cancelled_tuning_writes_nothing_and_goes_on_where_it_stopped(small, one_setting, tmp_path, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    ran, real, progress = [], tuning.run_trial, Progress()

    def spy(opened, task, clock):
        ran.append(task)
        if len(ran) == 3:
            progress.cancel()
        return real(opened, task, clock)

    monkeypatch.setattr(tuning, "run_trial", spy)
    with pytest.raises(Cancelled):
        tune_settings(small, tmp_path / "tuned.toml", settings=BLURRED, threads=1, progress=progress)
    assert not (tmp_path / "tuned.toml").exists()
    assert tune_settings(small, settings=BLURRED, threads=1).changes == {"joint.smoothing_voxels": 0.5}
    assert len(ran) == 8 + 1


def test_when_the_time_is_up_the_trial_stops_and_the_settings_stay(small, tmp_path, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    ticks, events = itertools.count(), []
    monkeypatch.setattr(tuning, "monotonic", lambda: next(ticks))  # a second passes at each look at the clock
    found = tune_settings(small, tmp_path / "t.toml", minutes=0.2, threads=1, progress=Progress(events.append))
    assert (found.changes, found.atlases, math.isnan(found.gain)) == ({}, (), True)
    assert Settings.load(tmp_path / "t.toml") == Settings()
    assert any(event.kind == "warning" and "too few to try any change" in event.text for event in events)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minutes": 0}, "above 0"),
        ({"minutes": math.nan}, "above 0"),
        ({"output": "tuned.json"}, r"ends in \.toml"),
        ({"keep": ["joint.smoothing_voxels"]}, "no setting left"),
    ],
)
def test_bad_options_are_refused(options, message, small, one_setting):
    with pytest.raises((InputError, SettingsError), match=message):
        tune_settings(small, **options)


def test_too_few_atlases_are_refused(small):
    with pytest.raises(InputError, match="needs 4 atlases or more"):
        tune_settings(AtlasLibrary(small).subset(exclude="01"))
