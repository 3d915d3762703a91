"""The voxels at which a fusion may be wrong, and what can be seen around each."""

import itertools
from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.transforms import mix_components
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import box_mean, gaussian
from MultiAtlasSegLib.methods.correction.learned.network import Questions

_LEAST_RIVAL_SHARE = 0.02
_SHARE_FLOOR = 0.02  # keeps the prior log odds finite where the atlases are unanimous
_MARGIN = 5
_CUBE = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_CENTRE = len(_CUBE) // 2
_STAR = _CUBE[np.isin(np.abs(_CUBE).sum(axis=1), (1, 3))]
_FAR = _STAR * np.where(np.abs(_STAR).sum(axis=1, keepdims=True) == 1, 3, 2)
_AXES = _CUBE[np.abs(_CUBE).sum(axis=1) == 1]
_OFFSETS = np.concatenate([_CUBE, 2 * _AXES, _FAR])
_NEAR = len(_CUBE) + len(_AXES)
_NEAR_AXES = _OFFSETS[:_NEAR].T.astype(np.float32)
_PROFILE_VOXELS = (-3.0, -2.0, -1.0, 1.0, 2.0, 3.0)
_GAIN_RADIUS_VOXELS = 5


class Boundary:
    """The contested voxels of one fusion, and those that touch another label. Each has a winner and one rival.

    Directions are those of the atlases, whatever the scan's pose. Where labels pair up, a structure on the right is
    seen as its contralateral one, so that both sides learn from each other. A `mirrored` region is
    seen reflected.
    """

    def __init__(
        self,
        scan: Scan,
        atlases: Sequence[WarpedAtlas],
        fused: Fused,
        table: LabelTable,
        *,
        mirrored: bool = False,
        backend: Backend,
    ) -> None:
        rivals = _rivals(fused)
        self.voxels = np.flatnonzero(rivals != fused.labels)
        self.winners, self.rivals = fused.labels.ravel()[self.voxels], rivals.ravel()[self.voxels]
        self._shape, self._votes = scan.grid.shape, [atlas.labels.voxels.ravel() for atlas in atlases]
        self._contralateral = table.mirror_codes()
        self._sides = np.array(
            [0, *({"left": -1, "right": 1}.get(table.side(c) or "", 0) for c in range(1, table.code_count))]
        )
        self._index2frame = _pose(atlases) @ (scan.grid.index2world[:3, :3] / scan.grid.spacing_mm)
        self._index2frame[0] *= -1 if mirrored else 1

        self._codes = [_padded(fused.labels), _padded(fused.runner_up)]
        self._shares = [_padded(fused.confidence), _padded(fused.runner_up_share)]
        self._image, self._smooth = _padded(scan.voxels), _padded(gaussian(scan.voxels, 1.0, backend))
        self._expected = _padded(_expected_image(scan, atlases, backend))
        _, ny, nz = (size + 2 * _MARGIN for size in self._shape)
        self._strides = np.array([ny * nz, nz, 1])
        self._measure_structures(scan, fused, table.code_count)

    def __len__(self) -> int:
        return len(self.voxels)

    def questions(self, rows: np.ndarray | slice) -> Questions:
        """Describe some of the voxels."""
        voxels, winner, rival = self.voxels[rows], self.winners[rows], self.rivals[rows]
        indices = np.stack(np.unravel_index(voxels, self._shape))
        places = self._strides @ (indices + _MARGIN)
        flip = np.where(self._sides[winner], self._sides[winner], self._sides[rival]) > 0
        around = places + np.where(flip, self._steps(_OFFSETS * (-1, 1, 1)), self._steps(_OFFSETS))
        for_winner, for_rival = self._shares_at(around, winner, rival)
        lead = for_rival - for_winner
        normal = np.stack([(lead[:_NEAR] * axis[:, None]).sum(axis=0) for axis in _NEAR_AXES])
        steepness = np.sqrt(np.square(normal).sum(axis=0)) + np.float32(1e-3)
        normal /= steepness
        towards_rival = _turned(self._index2frame.T, _flipped(normal, flip))
        profile = np.stack([places + self._strides @ np.rint(towards_rival * t).astype(int) for t in _PROFILE_VOXELS])

        patch = self._image[around[:_NEAR]]
        own = patch[_CENTRE]
        local = [_weighted_mean(patch, np.square(share[:_NEAR]), own) for share in (for_winner, for_rival)]
        means, spreads = (values[np.stack([winner, rival])] for values in (self._means, self._spreads))
        sign = np.tanh(40 * (means[1] - means[0]))  # so that "more like the rival" is positive for any pair
        votes = np.stack([labels[voxels] for labels in self._votes])
        expected = self._expected[places]
        features = [
            lead,
            [for_winner[_CENTRE], for_rival[_CENTRE], for_winner.mean(axis=0), for_rival.mean(axis=0), steepness],
            [(votes == code).mean(axis=0, dtype=np.float32) for code in (winner, rival)],
            normal,
            np.subtract(*self._shares_at(profile, rival, winner)),
            np.delete(patch, _CENTRE, axis=0) - own,
            self._smooth[around[_NEAR:]] - own,
            self._image[profile] - own,
            (self._image[profile] - own) * sign,
            self._expected[profile] - expected,
            [own, own > 0, own - expected, (own - expected) * sign, patch.std(axis=0), sign],
            [(own - expected) * np.tanh(20 * (local[1] - local[0])), self._smooth[places] - own],
            own - local,
            (own - local) * sign,
            own - means,
            (own - means) * sign,
            np.minimum(np.abs(own - means) / spreads, 6),
            *(self._position(indices, code, flip) for code in (winner, rival)),
        ]
        kinds = np.stack([np.where(flip, self._contralateral[code], code) for code in (winner, rival)], axis=1)
        log_odds = np.log((for_rival[_CENTRE] + _SHARE_FLOOR) / (for_winner[_CENTRE] + _SHARE_FLOOR))
        return Questions(np.concatenate(features, dtype=np.float32).T, kinds, log_odds)

    def _measure_structures(self, scan: Scan, fused: Fused, code_count: int) -> None:
        """Find each structure's place and intensities in this scan. The background counts only next to a structure."""
        chosen = fused.labels.ravel() != 0
        chosen[self.voxels] = True
        voxels = np.flatnonzero(chosen)
        codes, weights = fused.labels.ravel()[voxels].astype(np.intp), fused.confidence.ravel()[voxels] ** 4
        totals = np.bincount(codes, weights, code_count)
        self.counts = np.bincount(codes, minlength=code_count)

        def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, square = (np.bincount(codes, weights * v, code_count) / (totals + 1e-9) for v in (values, values**2))
            return mean.astype(np.float32), np.sqrt(np.maximum(square - mean**2, 0)).astype(np.float32)

        self._means, spreads = moments(scan.voxels.ravel()[voxels])
        self._spreads = spreads + np.float32(0.01)
        places = _turned(self._index2frame, np.stack(np.unravel_index(voxels, self._shape)))
        self._centres, self._extents = np.stack([moments(along) for along in places], axis=1)

    def _position(self, indices: np.ndarray, codes: np.ndarray, flip: np.ndarray) -> np.ndarray:
        """Return where voxels lie in a structure, in units of its own extent."""
        offsets = (_turned(self._index2frame, indices) - self._centres[:, codes]) / (self._extents[:, codes] + 1)
        return np.asarray(_flipped(offsets.clip(-3, 3), flip) * ((codes != 0) & (self.counts[codes] > 0)))

    def _steps(self, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(np.rint(offsets @ self._index2frame).astype(int) @ self._strides)[:, None]

    def _shares_at(self, places: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        winners, runners_up = (codes[places] for codes in self._codes)
        most, next_most = (shares[places] for shares in self._shares)
        return (
            most * (winners == first) + next_most * (runners_up == first),
            most * (winners == second) + next_most * (runners_up == second),
        )


def _rivals(fused: Fused) -> np.ndarray:
    """Return the runner-up where it has a real share, else a neighbour's other label, else the winner itself."""
    labels = fused.labels
    rivals = labels.copy()
    for axis in range(3):
        own, found = np.moveaxis(labels, axis, 0), np.moveaxis(rivals, axis, 0)
        differ = own[1:] != own[:-1]
        np.copyto(found[1:], own[:-1], where=differ)
        np.copyto(found[:-1], own[1:], where=differ)
    contested = fused.runner_up_share >= np.where(rivals != labels, np.float32(1e-6), np.float32(_LEAST_RIVAL_SHARE))
    np.copyto(rivals, fused.runner_up, where=contested)
    return rivals


def _pose(atlases: Sequence[WarpedAtlas]) -> np.ndarray:
    """Return the rotation that turns the scan's directions into those of the mean atlas."""
    left, _, right = np.linalg.svd(np.mean([atlas.scan_to_atlas.affine[:3, :3] for atlas in atlases], axis=0))
    return np.asarray(left @ right)


def _expected_image(scan: Scan, atlases: Sequence[WarpedAtlas], backend: Backend) -> np.ndarray:
    """Return the mean of the warped atlases, at the scan's local brightness."""
    mean = np.zeros(scan.grid.shape, np.float32)
    for atlas in atlases:
        mean += atlas.image.voxels
    mean /= len(atlases)
    own, theirs = (box_mean(image, _GAIN_RADIUS_VOXELS, backend) + np.float32(0.02) for image in (scan.voxels, mean))
    return np.asarray(mean * own / theirs)


def _padded(volume: np.ndarray) -> np.ndarray:
    return np.pad(volume, _MARGIN, mode="edge").ravel()


def _turned(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return mix_components(matrix, vectors.astype(np.float32))


def _flipped(vectors: np.ndarray, flip: np.ndarray) -> np.ndarray:
    return np.stack([np.where(flip, -vectors[0], vectors[0]), vectors[1], vectors[2]])


def _weighted_mean(values: np.ndarray, weights: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.asarray(((values * weights).sum(axis=0) + 1e-3 * fallback) / (weights.sum(axis=0) + 1e-3))
