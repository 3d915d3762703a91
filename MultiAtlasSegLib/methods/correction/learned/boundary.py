"""The voxels at which a fusion may be wrong, and what can be seen around each."""

import itertools
from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.transforms import mix_components
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian
from MultiAtlasSegLib.methods.correction.learned.context import label_context
from MultiAtlasSegLib.methods.correction.learned.network import Questions
from MultiAtlasSegLib.methods.correction.learned.regional_weights import RegionalWeights
from MultiAtlasSegLib.methods.correction.learned.rivals import rivals_of
from MultiAtlasSegLib.methods.fusion.residuals import expected_image

_SHARE_FLOOR = 0.02  # keeps the prior log odds finite where the atlases are unanimous
_MARGIN = 5
_CUBE = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
_CENTRE = len(_CUBE) // 2
_STAR = _CUBE[np.isin(np.abs(_CUBE).sum(axis=1), (1, 3))]
_FAR = _STAR * np.where(np.abs(_STAR).sum(axis=1, keepdims=True) == 1, 3, 2)
_AXES = _CUBE[np.abs(_CUBE).sum(axis=1) == 1]
_OFFSETS = np.concatenate([_CUBE, 2 * _AXES, _FAR])
_CLOSE = np.flatnonzero(np.abs(_CUBE).sum(axis=1) == 1)
_NEAR = len(_CUBE) + len(_AXES)
_NEAR_AXES = _OFFSETS[:_NEAR].T.astype(np.float32)
_PROFILE_VOXELS = (-3.0, -2.0, -1.0, 1.0, 2.0, 3.0)
_RESIDUAL_SIGMA_VOXELS = 1.5
_MATCH_WIDTH = 0.08  # of intensities from 0 to 1: an atlas that differs by more has little vote


class Boundary:
    """The contested voxels of one fusion, and those that touch another label. Each row sets a winner against a rival.

    `priors` is the rival's part of the two labels' votes. Directions are those of the atlases, whatever the scan's
    pose. Where labels pair up, a structure on the right is seen as its contralateral one, so that both sides learn
    from each other. A `mirrored` region is seen reflected.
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
        self.voxels, self.rivals = rivals_of(fused)
        self.winners, self.spacing_mm = fused.labels.take(self.voxels), scan.grid.spacing_mm
        shares = fused.runner_up_share.take(self.voxels) * (fused.runner_up.take(self.voxels) == self.rivals)
        self.priors = shares / np.maximum(shares + fused.confidence.take(self.voxels), np.float32(1e-9))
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
        expected = expected_image(fused, scan, atlases, backend)
        self._expected = _padded(expected)
        residual = scan.voxels - expected
        self._residuals = np.stack(
            [gaussian(each, _RESIDUAL_SIGMA_VOXELS, backend).take(self.voxels) for each in (residual, np.abs(residual))]
        )
        self._atlas_images = [atlas.image.voxels.ravel() for atlas in atlases]
        self._hands = np.array([1 if atlas.mirrored == mirrored else -1 for atlas in atlases], np.float32)[:, None]
        self._regional = RegionalWeights(scan, atlases, fused, backend)
        pairs = np.concatenate([self.winners, self.rivals])
        context = label_context(scan.voxels, fused, np.tile(self.voxels, 2), pairs, backend)
        self._wide_shares, self._wide_means = (each.reshape(2 * len(each), len(self)) for each in context)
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

        patch = self._image.take(around[:_NEAR])
        own = patch[_CENTRE]
        local = [_weighted_mean(patch, np.square(share[:_NEAR]), own) for share in (for_winner, for_rival)]
        means, spreads = (values[np.stack([winner, rival])] for values in (self._means, self._spreads))
        sign = np.tanh(40 * (means[1] - means[0]))  # so that "more like the rival" is positive for any pair
        votes = np.stack([labels.take(voxels) for labels in self._votes])
        camps = [votes == winner, votes == rival]
        backing = self._regional.shares(indices, camps)
        expected, along = self._expected.take(places), self._image.take(profile) - own
        features = [
            lead,
            [for_winner[_CENTRE], for_rival[_CENTRE], for_winner.mean(axis=0), for_rival.mean(axis=0), steepness],
            [camp.mean(axis=0, dtype=np.float32) for camp in camps],
            *backing,
            np.log((backing[1] + _SHARE_FLOOR) / (backing[0] + _SHARE_FLOOR)),
            normal,
            np.subtract(*self._shares_at(profile, rival, winner)),
            np.delete(patch, _CENTRE, axis=0) - own,
            self._smooth.take(around[_NEAR:]) - own,
            along,
            along * sign,
            self._expected[profile] - expected,
            [own, own > 0, own - expected, (own - expected) * sign, patch.std(axis=0), sign],
            [(own - expected) * np.tanh(20 * (local[1] - local[0])), self._smooth[places] - own],
            own - local,
            (own - local) * sign,
            own - means,
            (own - means) * sign,
            np.minimum(np.abs(own - means) / spreads, 6),
            *(self._position(indices, code, flip) for code in (winner, rival)),
            np.sqrt(self._wide_shares[:, rows]),
            own - self._wide_means[:, rows],
            (own - self._wide_means[:, rows]) * sign,
            self._testimony(voxels, camps, own, expected, sign),
            self._residuals[:, rows],
            self._residuals[:1, rows] * sign,
            self._expected[around[_CLOSE]] - expected,
        ]
        kinds = np.stack([np.where(flip, self._contralateral[code], code) for code in (winner, rival)], axis=1)
        log_odds = np.log((for_rival[_CENTRE] + _SHARE_FLOOR) / (for_winner[_CENTRE] + _SHARE_FLOOR))
        return Questions(np.concatenate(features, dtype=np.float32).T, kinds, log_odds)

    def _testimony(
        self, voxels: np.ndarray, camps: list[np.ndarray], own: np.ndarray, expected: np.ndarray, sign: np.ndarray
    ) -> list[np.ndarray]:
        """Describe the atlases that vote for each label: how they look at the voxel, and whether they are mirrored."""
        excess = np.stack([image.take(voxels) for image in self._atlas_images])
        excess *= expected / np.maximum(excess.mean(axis=0), np.float32(1e-6))
        excess -= own
        match = 1 / np.square(1 + np.square(excess / np.float32(_MATCH_WIDTH)))
        features = [excess.std(axis=0), match.mean(axis=0)]
        for voters in (camp.astype(np.float32) for camp in camps):
            mean = (excess * voters).sum(axis=0) / (voters.sum(axis=0) + 0.5)
            matched = (match * voters).sum(axis=0) / (match.sum(axis=0) + 0.1)
            features += [
                mean,
                mean * sign,
                np.sqrt(matched),
                (voters * (self._hands - self._hands.mean())).mean(axis=0),
            ]
        return features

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
        winners, runners_up = (codes.take(places) for codes in self._codes)
        most, next_most = (shares.take(places) for shares in self._shares)
        return (
            most * (winners == first) + next_most * (runners_up == first),
            most * (winners == second) + next_most * (runners_up == second),
        )


def _pose(atlases: Sequence[WarpedAtlas]) -> np.ndarray:
    """Return the rotation that turns the scan's directions into those of the mean atlas."""
    left, _, right = np.linalg.svd(np.mean([atlas.scan_to_atlas.affine[:3, :3] for atlas in atlases], axis=0))
    return np.asarray(left @ right)


def _padded(volume: np.ndarray) -> np.ndarray:
    return np.pad(volume, _MARGIN, mode="edge").ravel()


def _turned(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return mix_components(matrix, vectors.astype(np.float32))


def _flipped(vectors: np.ndarray, flip: np.ndarray) -> np.ndarray:
    return np.stack([np.where(flip, -vectors[0], vectors[0]), vectors[1], vectors[2]])


def _weighted_mean(values: np.ndarray, weights: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.asarray(((values * weights).sum(axis=0) + 1e-3 * fallback) / (weights.sum(axis=0) + 1e-3))
