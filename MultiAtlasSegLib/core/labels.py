"""The names and colours of a library's labels, and the dense codes that stand for their ids inside the pipeline."""

import colorsys
import functools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.errors import SettingsError, nearest_names
from MultiAtlasSegLib.core.rows import Rows

CODE_TYPE = np.uint16
CSF, GREY, WHITE = 1, 2, 3

_GOLDEN_RATIO = 0.6180339887498949
_LARGEST_LOOKUP = 1 << 20
_SIDE = re.compile(r"(?<![a-z])(left|right|lh|rh|l|r)(?![a-z])")
_OTHER_SIDE = {"left": "right", "right": "left", "lh": "rh", "rh": "lh", "l": "r", "r": "l"}


@dataclass(frozen=True)
class Label:
    """One structure: a row of labels.tsv.

    `color` is RGB from 0 to 255; `tissue` is CSF, GREY or WHITE; `initial_ids` are another tool's ids for it.
    `groups` name the totals that it counts in. `ignore` marks an id that means "not traced here". `terminology` is
    a terminology entry in Slicer's notation. `when_missing` says whether it is `untraced` or `absent` in an atlas
    that lacks it; None leaves that to the evidence.
    """

    id: int
    name: str
    color: tuple[int, int, int] | None = None
    tissue: int | None = None
    initial_ids: tuple[int, ...] = ()
    groups: tuple[str, ...] = ()
    ignore: bool = False
    terminology: str | None = None
    when_missing: str | None = None

    @property
    def rgb(self) -> tuple[int, int, int]:
        """The given colour, or one that depends on the id alone and differs from its neighbours'."""
        if self.color is not None:
            return self.color
        hue = self.id * _GOLDEN_RATIO % 1
        red, green, blue = colorsys.hsv_to_rgb(hue, 0.5 + 0.15 * (self.id % 3), 0.95 - 0.15 * (self.id // 3 % 2))
        return round(255 * red), round(255 * green), round(255 * blue)


class LabelTable:
    """Labels in the order of their ids. The n-th has code n, counting from 1; code 0 is the background.

    Methods work on codes, so that their time and memory follow the number of labels and not the largest id.
    """

    def __init__(self, labels: Iterable[Label]) -> None:
        self.labels = tuple(sorted((label for label in labels if label.id != 0), key=lambda label: label.id))
        self._codes = {label.id: code for code, label in enumerate(self.labels, start=1)}
        if len(self._codes) != len(self.labels) or any(label.id < 0 for label in self.labels):
            raise ValueError("label ids must be positive and distinct")
        if len(self.labels) > np.iinfo(CODE_TYPE).max:
            raise ValueError(f"{len(self.labels)} labels are more than a code can hold")
        ids = [0, *self._codes]
        self.ids_by_code = np.array(ids, dtype=np.min_scalar_type(ids[-1]))

    def __iter__(self) -> Iterator[Label]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, label_id: object) -> bool:
        return label_id in self._codes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LabelTable) and self.labels == other.labels

    def __hash__(self) -> int:
        return hash(self.labels)

    @property
    def code_count(self) -> int:
        """The number of codes, the background included."""
        return len(self.labels) + 1

    @property
    def ignored_codes(self) -> list[int]:
        """The codes that mean "not traced here"."""
        return [code for code, label in enumerate(self.labels, start=1) if label.ignore]

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame, with a row for each label."""
        return Rows(Label, (replace(label, color=label.rgb) for label in self)).to_dataframe()

    def code(self, label_id: int) -> int:
        return self._codes[label_id]

    def by_id(self, label_id: int) -> Label:
        return self.labels[self._codes[label_id] - 1]

    def by_code(self, code: int) -> Label:
        if code < 1:
            raise KeyError("the background has no label")
        return self.labels[code - 1]

    def encode(self, ids: np.ndarray) -> np.ndarray:
        """Turn an array of ids into codes. An id that the table lacks becomes background."""
        known = self.ids_by_code.astype(np.int64)
        if ids.size and ids.min() >= 0 and max(int(ids.max()), known[-1]) < _LARGEST_LOOKUP:
            lookup = np.zeros(max(int(ids.max()), known[-1]) + 1, CODE_TYPE)
            lookup[known] = np.arange(len(known))
            return np.asarray(lookup[ids])
        codes = np.minimum(np.searchsorted(known, ids), len(known) - 1)
        return np.where(known[codes] == ids, codes, 0).astype(CODE_TYPE)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Turn an array of codes into ids, in the smallest unsigned type that holds every id."""
        return np.asarray(self.ids_by_code[codes])

    def find(self, name_or_id: str | int) -> Label:
        """Return the label with this id or name. Names match whatever their case, spaces, dashes and underscores."""
        text = str(name_or_id).strip()
        if text.isdecimal() and len(text) < 20 and int(text) in self:
            return self.by_id(int(text))
        found = [label for label in self if label.name == text]
        found = found or [label for label in self if plain_name(label.name) == plain_name(text)]
        if len(found) > 1:
            ids = ", ".join(str(label.id) for label in found)
            raise SettingsError(f"several structures are named '{text}'. Give one of their ids: {ids}.")
        if not found:
            offered = (f"{label.name} ({label.id})" for label in self)
            raise SettingsError(f"the library has no structure '{text}'. {nearest_names(text, offered)}")
        return found[0]

    def side(self, code: int) -> str | None:
        """Return 'left' or 'right' for a label whose name has a counterpart on the other side, else None."""
        found = _SIDE.search(plain_name(self.by_code(code).name))
        if found is None or self._mirror_codes[code] == code:
            return None
        return "left" if found[1].startswith("l") else "right"

    def mirror_codes(self) -> np.ndarray:
        """Return, for each code, the code whose name has left and right exchanged; its own where there is none."""
        return self._mirror_codes.copy()

    @functools.cached_property
    def _mirror_codes(self) -> np.ndarray:
        names = [plain_name(label.name) for label in self]
        codes: dict[str, list[int]] = {}
        for code, name in enumerate(names, start=1):
            codes.setdefault(name, []).append(code)
        mirrored = np.arange(self.code_count, dtype=CODE_TYPE)
        for code, name in enumerate(names, start=1):
            opposite = codes.get(_SIDE.sub(lambda side: _OTHER_SIDE[side[1]], name), [])
            if len(opposite) == 1 and len(codes[name]) == 1:
                mirrored[code] = opposite[0]
        return mirrored

    def is_sided(self, code: int) -> bool:
        """Tell whether a label's name says left or right, whether or not it has a counterpart."""
        return _SIDE.search(plain_name(self.by_code(code).name)) is not None


def name_without_side(name: str) -> str:
    """Return the name of a pair of structures from that of one side: 'Hippocampus' for 'Left-Hippocampus'."""
    side = re.compile(rf"([-_ .,]*)[(\[]?{_SIDE.pattern}[)\]]?([-_ .,]*)", re.IGNORECASE)
    return side.sub(lambda found: found[1] if found[3] else "", name).strip("-_ .,")


def plain_name(name: str) -> str:
    """Return the form in which two spellings of a structure's name are equal."""
    return " ".join(re.sub(r"[-_]", " ", name).casefold().split())
