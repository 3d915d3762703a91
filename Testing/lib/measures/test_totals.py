from dataclasses import replace

import pytest

from MultiAtlasSegLib.core.labels import Label, LabelTable, name_without_side
from MultiAtlasSegLib.measures.totals import define_totals, measurements, total_rows, with_groups

TABLE = LabelTable(
    [
        Label(1, "Left-Hippocampus", groups=("Limbic", "left half")),
        Label(2, "Right-Hippocampus", groups=("limbic",)),
        Label(3, "Fornix", groups=("Limbic",)),
        Label(4, "Left Putamen", groups=("Left-half",)),
    ]
)


def record(status="ok", findings=(), changes=None):
    """Soft volumes are 1, 10, 100 and 1,000; counted ones are 7."""
    rows = [
        {"label": n, "voxels": 7, "volume_mm3": 7.0, "soft_volume_mm3": 10.0 ** (n - 1), "flag": "ok"}
        | (changes or {}).get(n, {})
        for n in range(1, 5)
    ]
    details = {"intracranial": {"volume_mm3": 5000.0}}
    return {"structures": rows, "quality": {"status": status, "findings": findings}, "details": details}


def empty_cells(record):
    names = [each.name for each in (*define_totals(TABLE), *TABLE)]
    return {name for name, value in zip(names, measurements(record, TABLE), strict=True) if value is None}


def test_totals_sum_soft_volumes_by_group_and_by_pair():
    expected = {"labelled": 1111, "intracranial": 5000, "left half": 1001, "Limbic": 111, "Hippocampus": 11}
    assert dict(total_rows(record(), TABLE)) == expected
    assert empty_cells(record()) == set()


def test_what_is_cut_off_or_failed_is_no_measurement_and_spoils_its_totals():
    cut = record("warn", [{"code": "cut-off", "labels": [2]}])
    assert empty_cells(cut) == {"labelled", "Limbic", "Hippocampus", "Right-Hippocampus"}
    assert [name for name, volume in total_rows(cut, TABLE) if volume is None] == ["Limbic", "Hippocampus"]
    assert set(measurements(record("fail"), TABLE)) == {None}


@pytest.mark.parametrize(("largest_mm3", "spoilt"), [(0.1, set()), (5, {"Limbic"}), (50, {"labelled", "Limbic"})])
def test_a_structure_that_is_cut_off_spoils_a_total_unless_it_is_a_speck(largest_mm3, spoilt):
    speck = {"soft_volume_mm3": 0.05, "library_max_mm3": largest_mm3}
    cut = record("warn", [{"code": "cut-off", "labels": [3]}], {3: speck})
    assert empty_cells(cut) == {"Fornix", *spoilt}
    assert {name for name, volume in total_rows(cut, TABLE) if volume is None} == spoilt - {"labelled"}


@pytest.mark.parametrize(("smallest_mm3", "spoilt"), [(0.01, set()), (50, {"labelled", "Limbic"})])
def test_a_structure_that_was_not_found_spoils_a_total_unless_it_is_a_sliver(smallest_mm3, spoilt):
    missing = {"voxels": 0, "volume_mm3": 0, "soft_volume_mm3": 0, "library_min_mm3": smallest_mm3}
    assert empty_cells(record(changes={3: missing})) == {"Fornix", *spoilt}


def test_a_group_is_reported_only_if_all_its_structures_were_asked_for():
    part = with_groups(LabelTable([TABLE.by_id(1), TABLE.by_id(4)]), TABLE, partial=True)
    assert [total.name for total in define_totals(part)] == ["labelled", "intracranial", "left half"]


def test_two_sides_from_a_library_without_sides_have_groups_by_side():
    library = LabelTable([Label(1, "CA1", groups=("CA",))])
    both = with_groups(LabelTable([Label(1, "Left CA1"), Label(11, "Right CA1")]), library, partial=False)
    assert [(each.name, each.labels) for each in define_totals(both)[2:]] == [
        ("Left CA", (1,)),
        ("Right CA", (11,)),
        ("CA1", (1, 11)),
    ]


def test_totals_that_would_share_a_name_are_told_apart():
    table = LabelTable(replace(label, groups=("Hippocampus", "Intracranial")) for label in TABLE)
    assert [total.name for total in define_totals(table)[2:]] == [
        "Hippocampus",
        "Intracranial (group)",
        "Hippocampus (pair)",
    ]


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        ("Left-Lateral-Ventricle", "Lateral-Ventricle"),
        ("ctx-lh-insula", "ctx-insula"),
        ("Caudate_L", "Caudate"),
        ("Insula (left)", "Insula"),
    ],
)
def test_a_pair_is_named_without_its_side(name, pair):
    assert name_without_side(name) == pair
