"""All settings as one frozen value, the recipes, and settings files."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, fields, make_dataclass, replace
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.context.job import SomeOptions
from MultiAtlasSegLib.core.errors import InputError, SettingsError, nearest_names
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.methods.registry import chosen_methods
from MultiAtlasSegLib.pipeline.sections import SECTIONS
from MultiAtlasSegLib.pipeline.setting_values import Setting, Value, toml_literal
from MultiAtlasSegLib.version import __version__

FORMAT_VERSION = 1
_RECIPES = Path(__file__).with_name("recipes")
_FIRST_RECIPES = ("default", "fast", "best")


_Sections: Any = make_dataclass(
    "Settings",
    [("recipe_name", str, "default"), *((name, kind, field(default_factory=kind)) for name, kind in SECTIONS.items())],
    frozen=True,
)


@dataclass(frozen=True)
class Settings(_Sections):
    """Every setting of a run. `Settings()` is the default recipe; `settings["fusion.method"]` reads one value.

    Start from `Settings.recipe(name)` or `Settings.load(path)`, and change values with `with_values`.
    """

    @classmethod
    def recipe(cls, name: str) -> Settings:
        """Return the settings of the recipe `name`, one of those that `multiatlasseg recipes` lists."""
        plain = name.strip().lower().replace("_", "-")
        if plain not in _recipe_files():
            raise SettingsError(f"unknown recipe '{name}'. {nearest_names(plain, _recipe_files())}")
        values = {key: value for key, value in _recipe_files()[plain].items() if key != "description"}
        return cls(recipe_name=plain).with_values(values)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, recipe: str | None = None, progress: Progress | None = None
    ) -> Settings:
        """Read a settings file.

        Args:
            path: A TOML file, as `save` writes it. It may leave out any setting.
            recipe: The recipe that gives what the file leaves out. Default: the one that the file names.
            progress: Receives warnings about the file's encoding.
        """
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
        """Return a copy with some values changed.

        Args:
            values: By key, as `{"selection.count": 5}`, or by section, as `{"selection": {"count": 5}}`. A value may
                be text, as on the command line.
        """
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

    def __reduce__(self) -> tuple[object, ...]:
        """Travel to a worker as plain values, since the sections' classes are made at run time."""
        return _restored, (self.recipe_name, self.by_section())

    def options(self, kind: type[SomeOptions]) -> SomeOptions:
        """Return a step's options, or a method, with the values that these settings give it."""
        return kind(**{member.name: getattr(getattr(self, kind.section), member.name) for member in fields(kind)})

    def named_files(self) -> dict[str, tuple[str, object]]:
        """Return, by the key of each setting in use that names a file or folder, its absolute path and its hash."""
        in_use = [self.preparation, *chosen_methods(self).in_use]
        return {key: named for options in in_use for key, named in options.named_files().items()}

    def cache_key(self, *, without: Collection[str] = ()) -> object:
        """Return the release and the settings that can change a label, less some sections. Files count by content."""
        sections = self.by_section()
        with contextlib.suppress(InputError):  # a file that cannot be read is refused by the stage that needs it
            for key, (_, digest) in self.named_files().items():
                section, name = key.split(".")
                sections[section][name] = json.dumps(digest)
        return [__version__, {name: sections[name] for name in sections if name not in ("output", *without)}]

    def values(self) -> dict[str, Value]:
        """Return every value by its key."""
        return dict(_flattened(self.by_section()))

    def by_section(self) -> dict[str, dict[str, Value]]:
        """Return every value, nested as in a settings file. JSON can hold it, and `with_values` takes it."""
        return {name: asdict(getattr(self, name)) for name in SECTIONS}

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
        for section in SECTIONS
        for member in fields(getattr(defaults, section))
    )


def recipe_descriptions() -> dict[str, str]:
    """Return each recipe's name and one line about it."""
    return {name: content["description"] for name, content in _recipe_files().items()}


def _restored(recipe_name: str, values: Mapping[str, Any]) -> Settings:
    return Settings(recipe_name=recipe_name).with_values(values)


@functools.cache
def _recipe_files() -> dict[str, dict[str, Any]]:
    found = {path.stem: tomllib.loads(path.read_text("utf-8")) for path in sorted(_RECIPES.glob("[!.]*.toml"))}
    return {name: found[name] for name in _FIRST_RECIPES if name in found} | found


def _flattened(values: Mapping[str, Any]) -> list[tuple[str, Any]]:
    pairs: list[tuple[str, Any]] = []
    for key, value in values.items():
        if isinstance(value, Mapping):
            pairs += [(f"{key}.{name}", member) for name, member in value.items()]
        else:
            pairs.append((str(key), value))
    return pairs
