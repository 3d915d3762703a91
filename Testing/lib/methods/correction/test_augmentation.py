"""The augmented copies on which the corrector also trains."""

import numpy as np
import pytest

from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE
from MultiAtlasSegLib.imaging.foreground import normalized
from MultiAtlasSegLib.methods.correction.learned.augmentation import augmented
from support.grids import centred_grid


@pytest.fixture(scope="module")
def brain():
    return phantom_subject(0, spacing_mm=3.0)


@pytest.mark.parametrize("seed", range(3))
def test_the_contrast_weakens_but_keeps_its_order_and_the_outline_stays(brain, seed):
    scan = normalized(brain.scan)
    copy = augmented(scan, seed)

    def medians(image):
        ids = ([label.id for label in PHANTOM_TABLE if label.tissue == tissue] for tissue in (CSF, GREY, WHITE))
        return [np.median(image.voxels[np.isin(brain.labels.voxels, members)]) for members in ids]

    (_, grey, white), (new_fluid, new_grey, new_white) = medians(scan), medians(copy)
    assert new_fluid < new_grey < new_white
    assert new_white / new_grey < 0.95 * white / grey
    assert np.array_equal(copy.voxels > 0, scan.voxels > 0)
    assert copy.voxels.max() <= 1


def test_the_seed_alone_decides_the_copy(brain):
    scan = normalized(brain.scan)
    before = scan.voxels.copy()
    assert np.array_equal(augmented(scan, 1).voxels, augmented(scan, 1).voxels)
    assert np.abs(augmented(scan, 1).voxels - augmented(scan, 2).voxels).max() > 0.05
    assert np.array_equal(scan.voxels, before)


def test_a_tiny_crop_of_two_values_stays_finite():
    voxels = np.where(np.indices((4, 3, 2))[0] < 2, 0.2, 0.8)
    copy = augmented(Scan(voxels, centred_grid("ras", voxels.shape)), 0).voxels
    assert np.isfinite(copy).all() and copy[0].mean() < copy[-1].mean()
