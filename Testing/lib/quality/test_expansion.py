"""A mass that the atlases stretch to cover is found from their deformations."""

from dataclasses import replace

import numpy as np
import pytest

from Benchmarks.quality_cases import Case
from MultiAtlasSegLib import segment
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.quality.expansion import expansion_findings

GRID = Grid((72, 48, 48), np.eye(4))
CENTRE = np.array([18, 24, 24])
OFFSETS = np.indices(GRID.shape) - CENTRE[:, None, None, None]
RADII = np.linalg.norm(OFFSETS, axis=0)
CODES = (1 + np.indices(GRID.shape)[0] // 45).astype(np.uint16)
SUBJECT = Subject(Scan(np.ones(GRID.shape), GRID))


def findings(backend, pulls, *, subject=SUBJECT, log_volumes=(0, 0, 0, 0)):
    """Each atlas's deformation draws the scan towards the centre by its pull, which shrinks volumes there."""
    fields = [DisplacementField(-pull * OFFSETS * np.exp(-0.5 * (RADII / 7) ** 2), GRID) for pull in pulls]
    atlases = [WarpedAtlas("a", subject.scan, LabelMap(CODES, GRID), Transform(displacement=each)) for each in fields]
    library_mm3 = np.full((4, PHANTOM_TABLE.code_count), 1000.0)
    library_mm3[:, 1] *= np.exp(log_volumes)
    wanted = np.arange(PHANTOM_TABLE.code_count) > 0
    return list(expansion_findings(subject, CODES, atlases, library_mm3, wanted, PHANTOM_TABLE, backend))


def test_a_place_where_every_atlas_is_stretched_is_named_with_its_structure(fastest):
    (finding,) = findings(fastest, [0.45, 0.5, 0.5, 0.55])
    assert (finding.code, finding.severity) == ("expanded", "warn")
    assert finding.labels == (PHANTOM_TABLE.by_code(1).id,)
    assert finding.place_mm == pytest.approx(CENTRE, abs=3)


@pytest.mark.parametrize(
    "pulls",
    [[0, 0, 0, 0], [-0.5] * 4, [0.7, -0.3, 0.6, 0], [0.5] * 3],
    ids=["no deformation", "a smaller place", "the atlases differ there", "too few atlases"],
)
def test_other_deformations_pass(fastest, pulls):
    assert not findings(fastest, pulls)


def test_a_structure_whose_volume_varies_in_the_library_may_be_large(fastest):
    assert not findings(fastest, [0.5] * 4, log_volumes=(-0.6, -0.2, 0.2, 0.6))


def test_the_user_s_lesion_explains_it(fastest):
    assert not findings(fastest, [0.5] * 4, subject=replace(SUBJECT, lesion=LabelMap(RADII < 8, GRID)))
    assert findings(fastest, [0.5] * 4, subject=replace(SUBJECT, lesion=LabelMap(RADII < 2, GRID)))


@pytest.mark.real
@pytest.mark.usefixtures("data")
def test_a_mass_in_a_real_hippocampus_is_flagged_and_the_clean_scan_is_not():
    clean = Case("hippocampus", "hippocampus_180")
    results = [segment(c.specimen().scan, c.atlases(10), threads=1) for c in (clean, replace(clean, fault="mass"))]
    assert [[finding.code for finding in each.findings].count("expanded") for each in results] == [0, 1]
    assert (results[1].structures[0].flag, results[1].structures[0].expected_dice) == ("warn", None)
