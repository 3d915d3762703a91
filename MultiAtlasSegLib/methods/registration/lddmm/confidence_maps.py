"""Confidence maps are learned once, on a library's most typical atlas, and propagated to any other atlas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import plain_name
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.affine import register_affine
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.methods.registration.lddmm.error_maps import (
    confidence_map,
    error_map,
    structure_mask,
    warped_map,
    within_bound,
)
from MultiAtlasSegLib.methods.registration.lddmm.training_set import TrainingSet

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class ConfidenceMaps:
    """The maps of `target`'s atlases, learned from `source`. `codes` gives the source's code for the target's."""

    source: TrainingSet
    target: TrainingSet
    codes: Mapping[int, int]

    @classmethod
    def within(cls, training: TrainingSet) -> ConfidenceMaps:
        return cls(training, training, {code: code for code in training.structures})

    @classmethod
    def borrowed(cls, path_or_name: str, target: TrainingSet, progress: Progress) -> ConfidenceMaps:
        """Learn from another library. Its copies of the atlases that were excluded from the target are left out."""
        library, whole = AtlasLibrary(path_or_name), AtlasLibrary(target.library.folder)
        excluded = {content_hash(whole.atlas_files(name).image) for name in set(whole.ids) - set(target.library.ids)}
        copies = [
            name for name in library.ids if excluded and content_hash(library.atlas_files(name).image) in excluded
        ]
        library = library.subset(exclude=copies)
        library.prepare(target.backend, progress.silent())
        if target.given and not library.has_initial_labels:
            raise InputError(
                f"{library.folder} lacks initial/ for some atlas, so maps for the given initial labels cannot "
                "be learned from it. Add the same tool's labels there, or clear lddmm.confidence_library."
            )
        if not target.given and len(library) < 2:
            raise InputError(
                f"{library.folder} has one atlas in use, and learning confidence maps takes two or more. "
                "Name a larger library in lddmm.confidence_library."
            )
        theirs = {plain_name(label.name): library.table.code(label.id) for label in library.table}
        names = {code: plain_name(target.library.table.by_code(code).name) for code in target.structures}
        codes = {code: theirs[name] for code, name in names.items() if name in theirs}
        if not codes:
            raise InputError(
                f"{library.folder} has no structure of the same name as those to segment, so it has no confidence maps "
                "for them. Name them alike in both libraries' labels.tsv, or clear lddmm.confidence_library."
            )
        return cls(replace(target, library=library, structures=tuple(sorted({*codes.values()}))), target, codes)

    @property
    def key(self) -> object:
        """What the maps depend on, besides the target."""
        return [self.source.key, sorted(self.codes.items())]

    def of(self, atlas_id: str, progress: Progress) -> dict[int, Scan]:
        """Return an atlas's map for each structure that its initial segmentation and the reference's both have."""

        def propagate() -> Arrays:
            learned, backend = self.learned(progress), self.target.backend
            if self.source is self.target and atlas_id == self.source.reference:
                return _as_arrays(learned)
            atlas = self.target.segmented(atlas_id, progress)
            reference = self.source.segmented(self.source.reference, progress)
            affine, maps = register_affine(atlas.image, reference.image, backend=backend).affine, {}
            for code, other in self.codes.items():
                own, theirs = _initial_mask(atlas, code), _initial_mask(reference, other)
                if own and theirs:
                    maps[code] = warped_map(learned[other], theirs, own, affine, backend=backend, progress=progress)
            return _as_arrays(maps)

        return _as_maps(self.target.fetch("lddmm-propagated-maps", [self.key, atlas_id], propagate, progress))

    def learned(self, progress: Progress) -> dict[int, Scan]:
        """Return the maps on the source's reference atlas, by the source's codes."""
        source = self.source

        def learn() -> Arrays:
            reference = source.segmented(source.reference, progress)
            masks = {code: mask for code in source.structures if (mask := _initial_mask(reference, code))}

            def passes(name: str) -> Arrays:
                step = progress.silent()
                return source.fetch("lddmm-passes", [name], lambda: self._passes(name, reference, masks, step), step)

            found, maps = source.backend.map(passes, source.ids, progress), {}
            for code, mask in masks.items():
                samples = [arrays[str(code)] for arrays in found if str(code) in arrays]
                maps[code] = Scan(confidence_map(samples, backend=source.backend), mask.grid)
            return _as_arrays(maps)

        return _as_maps(source.fetch("lddmm-maps", [], learn, progress))

    def _passes(self, atlas_id: str, reference: Atlas, masks: Mapping[int, LabelMap], progress: Progress) -> Arrays:
        """Return, on the reference, where one atlas's initial segmentation is near enough to its labels."""
        atlas, backend = self.source.segmented(atlas_id, progress), self.source.backend
        affine, passes = register_affine(reference.image, atlas.image, backend=backend).affine, {}
        for code, mask in masks.items():
            own = _initial_mask(atlas, code)
            if own is None or atlas.initial_labels is None:
                continue
            errors = error_map(atlas.labels, atlas.initial_labels, code, backend=backend)
            passes[str(code)] = within_bound(warped_map(errors, own, mask, affine, backend=backend, progress=progress))
        return passes


def _initial_mask(atlas: Atlas, code: int) -> LabelMap | None:
    return atlas.initial_labels and structure_mask(atlas.initial_labels, code)


def _as_arrays(maps: Mapping[int, Scan]) -> Arrays:
    return {
        "codes": np.array(list(maps), np.int64),
        **{f"map{code}": image.voxels for code, image in maps.items()},
        **{f"grid{code}": image.grid.index2world for code, image in maps.items()},
    }


def _as_maps(arrays: Arrays) -> dict[int, Scan]:
    voxels = {code: arrays[f"map{code}"] for code in arrays["codes"].tolist()}
    return {code: Scan(values, Grid(values.shape, arrays[f"grid{code}"])) for code, values in voxels.items()}
