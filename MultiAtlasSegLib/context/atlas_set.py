"""The atlases that a run uses, as it sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.atlases.mirroring import mirrored
from MultiAtlasSegLib.core.atlas import Atlas


class AtlasChange(Protocol):
    """What a stage does to each atlas as it is loaded."""

    @property
    def key(self) -> str:
        """All that the changed atlas depends on, besides the atlas itself."""

    def apply(self, atlas: Atlas) -> Atlas: ...


@dataclass(frozen=True, eq=False)
class AtlasSet:
    """A library's atlases in standard form, after some `changes`. It holds no images: they are loaded one by one.

    `synthesised` names the atlases that were given the scan's contrast, and `contrasts` counts their own contrasts.
    """

    library: AtlasLibrary
    changes: tuple[AtlasChange, ...] = ()
    synthesised: frozenset[str] = frozenset()
    contrasts: int = 1

    @property
    def key(self) -> list[str]:
        """What a cache entry that is made from these atlases depends on, besides their hashes in the library."""
        return [change.key for change in self.changes]

    @property
    def is_mostly_synthesised(self) -> bool:
        return 2 * len(self.synthesised) > len(self.library)

    def load(self, atlas_id: str, *, is_mirrored: bool = False) -> Atlas:
        """Return an atlas ready to register: cropped, with intensities from 0 to 1."""
        atlas = self.library.load_standard(atlas_id)
        for change in self.changes:
            atlas = change.apply(atlas)
        return mirrored(atlas, self.library.table) if is_mirrored else atlas

    def changed(self, change: AtlasChange) -> AtlasSet:
        return replace(self, changes=(*self.changes, change))
