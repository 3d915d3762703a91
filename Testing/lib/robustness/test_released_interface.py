"""Programs written against a release keep working: all that it offered is still there, and means the same."""

import copy

import pytest

from MultiAtlasSegLib import AtlasLibrary, Settings, SettingsError, segment
from MultiAtlasSegLib.study.request import EARLIER_VALUES
from support.releases import RELEASES, interface, recorded, runs
from support.releases.breaks import breaks

# Defaults that were changed on purpose, for better results under the same keys: {key: why}.
RETUNED = {
    "selection.mirror": "mirrored atlases bias the asymmetry between left and right",
    "local_correlation.iterations": "two more at full resolution add a tenth to the time and under 0.001 to Dice",
}


def test_commands_and_flags_stay(release):
    assert breaks(recorded(release, "commands"), interface.commands()) == []


def test_python_names_and_signatures_stay(release):
    runs.add_inputs()
    library = AtlasLibrary("library")
    result = segment("noise.nii.gz", library, settings="fast", threads=1, backend="numpy")
    assert result.status == "fail"
    assert breaks(recorded(release, "python"), interface.python_api(library, result)) == []


def test_recipes_keep_their_values(release):
    then = recorded(release, "recipes")
    now = {name: Settings.recipe(name).values() for name in then}
    kept = {name: {key: values[key] for key in values.keys() - RETUNED} for name, values in then.items()}
    assert breaks(kept, now) == []
    assert RETUNED.keys() == EARLIER_VALUES.keys()  # or an upgrade would set corrected results aside


def test_settings_take_every_value_that_they_took(release):
    defaults, refused = recorded(release, "recipes")["default"], []
    for key, rules in recorded(release, "settings").items():
        for value in [defaults[key], *rules["choices"], *_extremes(defaults[key], rules)]:
            try:
                taken = Settings().with_values({key: value})[key]
            except SettingsError as error:
                taken = error
            if isinstance(taken, SettingsError) or breaks(value, taken):
                refused.append(f"{key} = {value!r} gives {taken!r}")
    assert refused == []


def _extremes(default, rules):
    """Return the least and the greatest value of a number, or a list of them; a large one where there is no limit."""
    kind = type(default[0] if isinstance(default, list) else default)
    if kind not in (int, float):
        return [not default] if kind is bool else []
    low, high = (far if rules[end] is None else rules[end] for end, far in (("minimum", -1e6), ("maximum", 1e6)))
    return [[kind(low)], [kind(high)] * 8] if isinstance(default, list) else [kind(low), kind(high)]


def test_finding_codes_and_environment_variables_keep_their_spelling(release):
    names = [*recorded(release, "finding codes"), *recorded(release, "variables")]
    assert sorted(set(names) - interface.source_strings()) == []


@pytest.mark.parametrize(
    ("release", "name"),
    [pytest.param(each, name, id=f"{each.name}-{name}") for each in RELEASES for name in recorded(each, "runs")],
    indirect=["release"],
)
def test_a_command_line_leaves_the_same_exit_code_files_columns_and_keys(release, name):
    then = recorded(release, "runs")[name]
    runs.add_inputs()
    assert breaks(then["left"], runs.run(name, then["command"])) == []


FLAG = {"required": False, "count": [1, 1], "repeats": False, "type": "int", "default": 2, "choices": [1, 2]}
SEGMENT = ("commands", "multiatlasseg segment")
PARAMETERS = ("python", "segment", "parameters")
OUTPUTS = ("runs", "default", "left")
COLUMNS = ["label", "name", "voxels", "volume_mm3", "confidence", "flag"]
GONE = object()


@pytest.mark.parametrize(
    ("place", "value", "allowed"),
    [
        ((*SEGMENT, "--new"), FLAG, True),
        ((*SEGMENT, "--new"), FLAG | {"required": True}, False),
        ((*SEGMENT, "-o"), GONE, False),
        ((*SEGMENT, "--atlases", "required"), False, True),
        ((*SEGMENT, "--mask", "required"), True, False),
        ((*SEGMENT, "--mask", "count"), [1, None], True),
        ((*SEGMENT, "--only", "count"), [1, 1], False),
        ((*SEGMENT, "--set", "repeats"), False, False),
        ((*SEGMENT, "--backend", "choices"), ["auto", "numba", "numpy", "new"], True),
        ((*SEGMENT, "--backend", "choices"), ["auto", "numba"], False),
        ((*SEGMENT, "--mask", "choices"), ["a"], False),
        ((*SEGMENT, "--backend", "default"), "numpy", False),
        ((*PARAMETERS, "new"), {"place": None, "default": "None"}, True),
        ((*PARAMETERS, "new"), {"place": None, "default": "required"}, False),
        ((*PARAMETERS, "atlases", "place"), 2, False),
        ((*PARAMETERS, "atlases", "default"), "None", True),
        ((*PARAMETERS, "settings", "place"), 2, True),
        (("python", "SettingsError", "bases"), ["SettingsError", "Exception"], False),
        (("recipes", "default", "joint.beta"), 2, False),
        ((*OUTPUTS, "exit code"), 3, False),
        ((*OUTPUTS, "new.csv"), {"columns": ["a"]}, True),
        ((*OUTPUTS, "volumes.csv", "columns"), [*COLUMNS, "new"], True),
        ((*OUTPUTS, "volumes.csv", "columns"), ["new", *COLUMNS], False),
        ((*OUTPUTS, "run.json", "keys", "structures[].expected_dice"), {"type": "number"}, True),
        ((*OUTPUTS, "run.json", "keys", "threads"), {"type": "text"}, False),
    ],
)
def test_an_addition_is_allowed_and_any_other_change_is_a_break(place, value, allowed):
    then = recorded(RELEASES[0], place[0])
    now = owner = copy.deepcopy(then)
    for key in place[1:-1]:
        owner = owner[key]
    if value is GONE:
        del owner[place[-1]]
    else:
        owner[place[-1]] = value
    assert len(breaks(then, now)) == (not allowed)
