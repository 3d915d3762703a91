"""What a batch was asked for, in the forms by which a receipt is compared with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from MultiAtlasSegLib.atlases.cache import key_hash

# What the recipes of 0.1.0 gave these settings. A result with such a value was asked for without changing it.
EARLIER_VALUES: dict[str, object] = {"selection.mirror": True, "local_correlation.iterations": [15, 10, 6]}


@dataclass(frozen=True)
class Request:
    """`values` are the settings, with each file's content hash for its name; `changes` the keys off the `recipe`."""

    version: str
    recipe: str
    values: Mapping[str, object]
    changes: tuple[str, ...]
    library_hash: str
    colours: tuple[tuple[int, int, int], ...]
    structures: tuple[int, ...]
    series: str | None
    kernels: str
    groups: tuple[tuple[int, tuple[str, ...]], ...]

    @property
    def key(self) -> str:
        """A hash of all that can change a result's labels."""
        return self._key(self.version, self.values, self.kernels)

    @property
    def choices(self) -> str:
        """A hash of what the user chose. An upgrade, which may add settings or tune a recipe, does not change it."""
        changed = {key: self.values[key] for key in self.changes if not key.startswith("output.")}
        return key_hash([self.recipe, changed, self.library_hash, self.structures, self.series])

    def made(self, key: str, record: Mapping[str, Any]) -> bool:
        """Tell whether the same values gave a result, under any version. A receipt of 0.1.0 has only this `key`."""
        known = {f"{section}.{name}": v for section, each in record["settings"].items() for name, v in each.items()}
        values = {name: value for name, value in self.values.items() if name in known}
        if record["versions"]["multiatlasseg"] == "0.1.0":
            values |= {name: v for name, v in EARLIER_VALUES.items() if known[name] == v and name not in self.changes}
        then = self._key(record["versions"]["multiatlasseg"], values, record["backend"])
        return then == key and all(name in known or name.startswith("output.") for name in self.changes)

    def _key(self, version: str, values: Mapping[str, object], kernels: str) -> str:
        return key_hash(
            [version, self.recipe, values, self.library_hash, self.colours, self.structures, self.series, kernels]
        )
