"""All settings as one frozen value, the recipes, and settings files."""

from __future__ import annotations

import functools
import os
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.errors import SettingsError, nearest_names
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.sections.contrast import ContrastSettings, GenerativeSettings
from MultiAtlasSegLib.pipeline.sections.lddmm import LddmmSettings
from MultiAtlasSegLib.pipeline.sections.learning import CorrectionSettings
from MultiAtlasSegLib.pipeline.sections.papers import (
    BestTemplateSettings,
    DemonsSettings,
    GraphSettings,
    LocalAffineSettings,
    SymmetricSettings,
)
from MultiAtlasSegLib.pipeline.sections.preparation import PreparationSettings, TissueSettings
from MultiAtlasSegLib.pipeline.sections.spine import (
    FusionSettings,
    JointSettings,
    LocalCorrelationSettings,
    OutputSettings,
    RegistrationSettings,
    SelectionSettings,
)
from MultiAtlasSegLib.pipeline.setting_values import Setting, Value, toml_literal

FORMAT_VERSION = 1
_RECIPES = Path(__file__).with_name("recipes")
_FIRST_RECIPES = ("default", "fast", "best")


@dataclass(frozen=True)
class Settings:
    """Every setting of a run. `Settings()` is the default recipe; `settings["fusion.method"]` reads one value.

    Start from `Settings.recipe(name)` or `Settings.load(path)`, and change values with `with_values`.
    """

    recipe_name: str = "default"
    preparation: PreparationSettings = field(default_factory=PreparationSettings)
    tissues: TissueSettings = field(default_factory=TissueSettings)
    contrast: ContrastSettings = field(default_factory=ContrastSettings)
    registration: RegistrationSettings = field(default_factory=RegistrationSettings)
    local_correlation: LocalCorrelationSettings = field(default_factory=LocalCorrelationSettings)
    symmetric: SymmetricSettings = field(default_factory=SymmetricSettings)
    demons: DemonsSettings = field(default_factory=DemonsSettings)
    local_affine: LocalAffineSettings = field(default_factory=LocalAffineSettings)
    lddmm: LddmmSettings = field(default_factory=LddmmSettings)
    selection: SelectionSettings = field(default_factory=SelectionSettings)
    graph: GraphSettings = field(default_factory=GraphSettings)
    fusion: FusionSettings = field(default_factory=FusionSettings)
    joint: JointSettings = field(default_factory=JointSettings)
    generative: GenerativeSettings = field(default_factory=GenerativeSettings)
    best_template: BestTemplateSettings = field(default_factory=BestTemplateSettings)
    correction: CorrectionSettings = field(default_factory=CorrectionSettings)
    output: OutputSettings = field(default_factory=OutputSettings)

    @classmethod
    def recipe(cls, name: str) -> Settings:
        """Return a recipe's settings."""
        plain = name.strip().lower().replace("_", "-")
        if plain not in _recipe_files():
            raise SettingsError(f"unknown recipe '{name}'. {nearest_names(plain, _recipe_files())}")
        values = {key: value for key, value in _recipe_files()[plain].items() if key != "description"}
        return cls(recipe_name=plain).with_values(values)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, recipe: str | None = None, progress: Progress | None = None
    ) -> Settings:
        """Read a settings file. What it leaves out comes from `recipe`, else from the recipe that it names."""
        from MultiAtlasSegLib.io.text import read_text
        from MultiAtlasSegLib.io.versions import check_format_version

        try:
            content = tomllib.loads(read_text(path, progress=progress))
        except (ValueError, RecursionError) as error:
            raise SettingsError(
                f"{path} is not a TOML settings file: {error}. Text needs straight quotes; "
                "`multiatlasseg recipes default` prints a file to start from."
            ) from error
        check_format_version(content.pop("format_version", FORMAT_VERSION), newest=FORMAT_VERSION, source=path)
        named = str(content.pop("recipe", "default"))
        try:
            return cls.recipe(recipe or named).with_values(content)
        except SettingsError as error:
            raise SettingsError(f"{path}: {error}") from error

    def with_values(self, values: Mapping[str, Any]) -> Settings:
        """Return a copy with some values changed, such as `{"selection.count": 5}`. Values may be text."""
        known = {setting.key: setting for setting in describe_settings()}
        changed = self
        for key, given in _flattened(values):
            plain = key.strip().lower().replace("-", "_")
            if plain not in known:
                raise SettingsError(f"unknown setting '{key}'. {nearest_names(plain, known)}")
            section, name = plain.split(".")
            changed = replace(
                changed, **{section: replace(getattr(changed, section), **{name: known[plain].parse(given)})}
            )
        return changed

    def __getitem__(self, key: str) -> Value:
        return self.values()[key]

    def values(self) -> dict[str, Value]:
        """Return every value by its key."""
        return dict(_flattened(self.by_section()))

    def by_section(self) -> dict[str, dict[str, Value]]:
        """Return every value, nested as in a settings file. JSON can hold it, and `with_values` takes it."""
        return {name: asdict(getattr(self, name)) for name in _section_names()}

    def to_toml(self) -> str:
        """Return a complete settings file, with each setting's meaning as a comment."""
        lines = [f"format_version = {FORMAT_VERSION}", f"recipe = {toml_literal(self.recipe_name)}"]
        values, current = self.values(), ""
        for setting in describe_settings():
            section, name = setting.key.split(".")
            if section != current:
                lines += ["", f"[{section}]"]
                current = section
            choices = f" One of: {', '.join(setting.rules.choices)}." if setting.rules.choices else ""
            lines += [f"# {setting.rules.help}{choices}", f"{name} = {toml_literal(values[setting.key])}"]
        return "\n".join(lines) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a complete settings file."""
        from MultiAtlasSegLib.io.text import write_text

        write_text(path, self.to_toml())


@functools.cache
def describe_settings() -> tuple[Setting, ...]:
    """Return every setting, with its key, default and rules, in the pipeline's order."""
    defaults = Settings()
    return tuple(
        Setting(f"{section}.{member.name}", getattr(getattr(defaults, section), member.name), member.metadata["rules"])
        for section in _section_names()
        for member in fields(getattr(defaults, section))
    )


def recipe_descriptions() -> dict[str, str]:
    """Return each recipe's name and one line about it."""
    return {name: content["description"] for name, content in _recipe_files().items()}


@functools.cache
def _recipe_files() -> dict[str, dict[str, Any]]:
    found = {path.stem: tomllib.loads(path.read_text("utf-8")) for path in sorted(_RECIPES.glob("[!.]*.toml"))}
    return {name: found[name] for name in _FIRST_RECIPES if name in found} | found


def _section_names() -> list[str]:
    return [member.name for member in fields(Settings) if member.name != "recipe_name"]


def _flattened(values: Mapping[str, Any]) -> list[tuple[str, Any]]:
    pairs: list[tuple[str, Any]] = []
    for key, value in values.items():
        if isinstance(value, Mapping):
            pairs += [(f"{key}.{name}", member) for name, member in value.items()]
        else:
            pairs.append((str(key), value))
    return pairs
