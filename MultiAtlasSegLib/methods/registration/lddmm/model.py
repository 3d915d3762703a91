"""The registration of a library's atlases as the settings describe it, and the correction of their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np

from MultiAtlasSegLib.atlases.mirroring import mirrored, reflected
from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.affine import register_affine
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.imaging.warping import warp_labels
from MultiAtlasSegLib.methods.registration.lddmm.boxes import BoxOptions, hemispheres, register_boxes
from MultiAtlasSegLib.methods.registration.lddmm.confidence_maps import ConfidenceMaps
from MultiAtlasSegLib.methods.registration.lddmm.options import LddmmOptions
from MultiAtlasSegLib.methods.registration.lddmm.training_set import TrainingSet

_CORRECTION_MARGIN_VOXELS = 5
_FEWEST_TO_CORRECT = 3  # an atlas's own labels win a tie, so one other atlas changes nothing


class Model:
    """Trains on first use. The job has its structures, and `lddmm.initial_labels` is not `auto`."""

    def __init__(self, job: Job, progress: Progress) -> None:
        settings, table = job.settings.options(LddmmOptions), job.library.table
        structures = set(job.structures)
        if job.mirrors:  # a mirrored atlas offers each structure's twin
            structures.update(table.mirror_codes()[list(structures)].tolist())
        self.training = TrainingSet(job.library, tuple(sorted(structures)), settings.initial_labels == "given", job)
        self.options = BoxOptions(settings.iterations, settings.time_steps, settings.stiffness, settings.channel_weight)
        self.has_channels = settings.channel_weight > 0
        self.corrects = settings.atlas_correction and len(job.library) >= _FEWEST_TO_CORRECT
        self.maps: ConfidenceMaps | None = None
        if self.has_channels and settings.confidence_maps:
            self.maps = ConfidenceMaps.within(self.training)
            if settings.confidence_library:
                self.maps = ConfidenceMaps.borrowed(settings.confidence_library, self.training, progress)

    def train(self, atlas_ids: Sequence[str], progress: Progress) -> dict[str, LabelMap]:
        """Learn what these atlases need. Return the corrected labels of each, on a box around its structures."""
        training, backend = self.training, self.training.backend
        if self.has_channels and not training.given:
            learns_here = self.corrects or (self.maps is not None and self.maps.source is training)
            names = sorted({*atlas_ids, *(training.ids if learns_here else ())})
            step = progress.part(0, 0.45, "Segmenting the atlases from each other")
            backend.map(lambda name: training.initial_labels(name, step), names, step)
        if (maps := self.maps) is not None:
            maps.learned(progress.part(0.45, 0.6, "Learning confidence maps"))
            backend.map(lambda name: maps.of(name, progress.silent()), atlas_ids, progress.part(0.6, 0.65))
        if not self.corrects:
            return {}
        step, count = progress.part(0.65, 1, "Correcting the atlases"), len(atlas_ids)
        return {name: self._corrected(name, step.part(n / count, (n + 1) / count)) for n, name in enumerate(atlas_ids)}

    def equipped(self, atlas: Atlas, progress: Progress) -> tuple[Atlas, dict[int, Scan]]:
        """Return an atlas, which may be mirrored, with its initial segmentation; and its confidence maps."""
        if not self.has_channels:
            return atlas, {}
        table = self.training.library.table
        if atlas.mirrored:
            plain, maps = self.equipped(mirrored(atlas, table), progress)
            contralateral = table.mirror_codes()
            images = {int(contralateral[code]): reflected(image) for code, image in maps.items()}
            return mirrored(plain, table), images
        initial = on_grid(self.training.initial_labels(atlas.id, progress), atlas.image.grid, self.training.backend)
        return replace(atlas, initial_labels=initial), self.maps.of(atlas.id, progress) if self.maps else {}

    def _corrected(self, atlas_id: str, progress: Progress) -> LabelMap:
        training = self.training
        key = [asdict(self.options), self.maps and self.maps.key, atlas_id]

        def correct() -> Mapping[str, np.ndarray]:
            atlas, maps = self.equipped(training.plain(atlas_id), progress.silent())
            box = bounding_box(np.isin(atlas.labels.voxels, training.structures), margin=_CORRECTION_MARGIN_VOXELS)
            own = atlas.labels if box is None else atlas.labels.cropped(box)

            def carry_back(name: str) -> np.ndarray:
                def build() -> Mapping[str, np.ndarray]:
                    return {"codes": self._carried_back(name, atlas, maps, own.grid, progress.silent())}

                return training.fetch("lddmm-carried-labels", [key, name], build, progress)["codes"]

            others = [name for name in training.ids if name != atlas_id and box is not None]
            votes = training.backend.map(carry_back, others, progress)
            return {"codes": corrected_labels(own.voxels, votes, training.structures), "grid": own.grid.index2world}

        stored = training.fetch("lddmm-corrected-labels", key, correct, progress)
        return LabelMap(stored["codes"], Grid(stored["codes"].shape, stored["grid"]))

    def _carried_back(
        self, training_id: str, atlas: Atlas, maps: Mapping[int, Scan], grid: Grid, progress: Progress
    ) -> np.ndarray:
        """Register an atlas to a training scan as to any scan, and return that scan's labels on the atlas."""
        training, backend = self.training, self.training.backend
        scan = training.segmented(training_id, progress) if self.has_channels else training.plain(training_id)
        flows = register_boxes(
            atlas,
            scan.image,
            scan.initial_labels,
            np.linalg.inv(register_affine(scan.image, atlas.image, backend=backend).affine),
            groups=hemispheres(training.structures, training.library.table),
            confidence=maps,
            options=self.options,
            backend=backend,
            progress=progress,
        )
        return warp_labels(scan.labels, grid, flows.atlas_to_scan(grid, backend), backend=backend).voxels


def corrected_labels(own: np.ndarray, carried_back: Sequence[np.ndarray], structures: Sequence[int]) -> np.ndarray:
    """Supervised atlas correction (Khan et al., section 2.4).

    Return the commonest code among an atlas's own and the training scans', all on one grid. Its own wins a tie.

    Only the `structures` were registered, so a voxel that has none of them, before or after, keeps its code.
    """
    votes = np.stack([own, *carried_back])
    disputed = (votes != own).any(axis=0) & np.isin(votes, structures).any(axis=0)
    votes = votes[:, disputed]
    counts = np.stack([(votes == vote).sum(axis=0) for vote in votes])
    winners = votes[counts.argmax(axis=0), np.arange(votes.shape[1])]
    corrected = own.copy()
    corrected[disputed] = np.where(np.isin(winners, structures) | np.isin(votes[0], structures), winners, votes[0])
    return corrected
