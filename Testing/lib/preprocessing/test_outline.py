"""Telling heads, stripped brains and crops apart, and what follows for stripping."""

import numpy as np
import pytest

from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.imaging.foreground import normalized
from MultiAtlasSegLib.preprocessing.outline import Outline, trace_outline
from MultiAtlasSegLib.preprocessing.skull_strip.sides import Sides, sides_to_strip


@pytest.fixture(scope="module")
def outlines(fastest):
    head, brain = (phantom_subject(0, spacing_mm=4, skull=skull).scan for skull in (True, False))
    scans = {
        "head": head,
        "t2 head": phantom_subject(0, spacing_mm=4, skull=True, contrast="t2").scan,
        "brain": brain,
        "crop": brain.cropped(np.s_[12:30, 16:34, 20:32]),
    }
    return {name: trace_outline(normalized(scan), fastest) for name, scan in scans.items()}


def test_each_kind_of_scan_is_recognised(outlines):
    assert [name for name, outline in outlines.items() if outline.is_head] == ["head", "t2 head"]
    assert [name for name, outline in outlines.items() if outline.is_stripped] == ["brain"]


@pytest.mark.parametrize(
    ("mode", "scan", "atlases", "masked", "expected"),
    [
        ("auto", "t2 head", "brain", False, Sides(True, True)),
        ("auto", "brain", "head", False, Sides(False, True)),
        ("auto", "brain", "head", True, Sides(False, True)),
        ("auto", "head", "head", False, Sides(False, False)),
        ("auto", "crop", "brain", False, Sides(False, False)),
        ("auto", "head", "crop", False, Sides(False, False)),
        ("both", "head", "head", False, Sides(True, True)),
        ("both", "crop", "crop", False, Sides(False, False)),
        ("both", "crop", "head", True, Sides(False, True)),
        ("always", "brain", "brain", False, Sides(True, True)),
        ("never", "head", "brain", False, Sides(False, False)),
    ],
)
def test_the_side_that_has_a_skull_is_stripped(outlines, mode, scan, atlases, masked, expected):
    assert sides_to_strip(outlines[scan], outlines[atlases], mode, masked=masked) == expected


@pytest.mark.parametrize("gaps", [0.15, 0.28, 0.4])
def test_slabs_of_chests_are_neither_heads_nor_brains_to_each_other(gaps):
    solid, airy = Outline(0.47, gaps, 0.41, 3e6), Outline(0.31, 0.62, 0.5, 5e6 if gaps > 0.2 else 4e6)
    assert solid.is_stripped and airy.is_head
    assert sides_to_strip(solid, airy, "auto", masked=False) == Sides(False, False)
    assert sides_to_strip(airy, solid, "auto", masked=False) == Sides(False, False)
