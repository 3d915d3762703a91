import tomllib

import pytest

from MultiAtlasSegLib import InputError, Settings, SettingsError
from MultiAtlasSegLib.pipeline.settings import describe_settings, recipe_descriptions

RECIPES = "default fast best autoseg best-template local-affine-demons confidence-lddmm generative".split()  # noqa: SIM905


def test_the_recipes_are_these_and_default_changes_nothing():
    assert sorted(recipe_descriptions()) == sorted(RECIPES)
    assert Settings.recipe("default") == Settings()


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_saved_recipe_loads_as_itself_over_any_other(recipe, tmp_path):
    settings = Settings.recipe(recipe).with_values({"preparation.template": 'C:\\é "x"\\模板'})
    settings.save(tmp_path / "s.toml")
    assert Settings.load(tmp_path / "s.toml") == settings
    assert Settings.load(tmp_path / "s.toml", recipe="autoseg").values() == settings.values()
    assert tomllib.loads(settings.to_toml())["format_version"] == 1


def test_every_default_obeys_its_own_rules():
    for setting in describe_settings():
        assert setting.parse(setting.default) == setting.default


def test_a_partial_file_changes_only_what_it_names(tmp_path):
    (tmp_path / "s.toml").write_text('recipe = "fast"\nfusion.method = "staple"\n')
    assert Settings.load(tmp_path / "s.toml") == Settings.recipe("fast").with_values({"fusion.method": "staple"})


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("selection.count", "5", 5),
        ("selection.mirror", "No", False),
        ("joint.alpha", "1e-2", 0.01),
        ("fusion.method", "Best_Template", "best-template"),
        ("local_correlation.iterations", "100x50x10", (100, 50, 10)),
        ("local_correlation.iterations", "[4, 2]", (4, 2)),
    ],
)
def test_values_are_read_from_text(key, text, value):
    assert Settings().with_values({key: text})[key] == value


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("fusion.metod", "joint", "fusion.method"),
        ("fusion.method", "jiont", "joint"),
        ("selection.count", 0, "at least 1"),
        ("selection.count", 2.5, "whole number"),
        ("selection.count", True, "whole number"),
        ("joint.alpha", "nan", "a number"),
        ("joint.alpha", "0,1", "point"),
        ("local_correlation.iterations", [], "list"),
    ],
)
def test_a_bad_setting_is_refused_with_what_would_do(key, value, message):
    with pytest.raises(SettingsError, match=message):
        Settings().with_values({key: value})


def test_a_newer_settings_file_is_refused(tmp_path):
    (tmp_path / "s.toml").write_text("format_version = 2\n")
    with pytest.raises(InputError, match="newer"):
        Settings.load(tmp_path / "s.toml")
