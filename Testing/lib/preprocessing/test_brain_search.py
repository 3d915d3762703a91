"""Placing a template on a scan."""

import numpy as np
import pytest

from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.core.grid import Grid, apply_matrix
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.foreground import normalized
from MultiAtlasSegLib.preprocessing.template.search import find_brain
from MultiAtlasSegLib.preprocessing.template.sources import brain_template


def centres_mm(subject):
    """Return the centres of both thalami, putamina and hippocampi."""
    ids = (10, 49, 12, 51, 17, 53)
    return subject.labels.grid.to_world([np.argwhere(subject.labels.voxels == label).mean(axis=0) for label in ids])


@pytest.mark.parametrize("known", [True, False], ids=["known to be stripped", "taken for a head"])
def test_a_brain_without_a_scalp_is_found(fastest, known):
    atlas, subject = phantom_subject(1, spacing_mm=4), phantom_subject(0, spacing_mm=4)
    template = brain_template(normalized(atlas.scan), fastest)
    found = find_brain(normalized(subject.scan), template, stripped=known, backend=fastest, progress=Progress())
    assert np.linalg.norm(apply_matrix(found, centres_mm(atlas)) - centres_mm(subject), axis=1).mean() < 5


def test_a_small_head_is_found_where_a_bright_background_belies_its_size(fastest):
    atlas, subject = phantom_subject(1, spacing_mm=4), phantom_subject(0, spacing_mm=4, skull=True)
    scan = normalized(subject.scan).cropped(np.s_[-20:71, -20:80, -20:80])
    scan.voxels[:15] = scan.voxels[-15:] = scan.voxels[:, :15] = scan.voxels[:, -15:] = 0.3
    scan = Scan(scan.voxels, Grid(scan.grid.shape, np.diag([0.6, 0.6, 0.6, 1]) @ scan.grid.index2world))
    found = find_brain(scan, brain_template(normalized(atlas.scan), fastest), backend=fastest, progress=Progress())
    assert np.linalg.norm(apply_matrix(found, centres_mm(atlas)) - 0.6 * centres_mm(subject), axis=1).mean() < 3
