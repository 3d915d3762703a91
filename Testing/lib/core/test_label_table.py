import numpy as np
import pytest

from MultiAtlasSegLib import SettingsError
from MultiAtlasSegLib.core.labels import Label, LabelTable


@pytest.mark.parametrize("largest", [2035, 614454277])
def test_ids_come_back_exactly_from_their_codes(largest):
    table = LabelTable([Label(largest, "b"), Label(7, "a")])
    codes = table.encode(np.array([0, largest, 7, 8]))
    assert codes.tolist() == [0, 2, 1, 0]
    assert table.decode(codes).tolist() == [0, largest, 7, 0]


def test_a_structure_is_found_by_id_or_by_any_spelling():
    table = LabelTable([Label(4, "Left-Hippocampus"), Label(5, "twin"), Label(6, "twin")])
    assert {table.find(name).id for name in (4, "4", "left hippocampus", "LEFT_HIPPOCAMPUS")} == {4}
    with pytest.raises(SettingsError, match="Left-Hippocampus"):
        table.find("hipocampus")
    with pytest.raises(SettingsError, match="5, 6"):
        table.find("twin")


def test_sides_pair_up_by_name():
    names = ["Left Caudate", "Right Caudate", "ctx-lh-insula", "ctx-rh-insula", "Putamen_L", "Putamen_R"]
    table = LabelTable(Label(n, name) for n, name in enumerate([*names, "Brain Stem", "Left Only"], start=1))
    assert table.mirror_codes().tolist() == [0, 2, 1, 4, 3, 6, 5, 7, 8]
    assert [table.side(code) for code in (1, 4, 5, 7, 8)] == ["left", "right", "left", None, None]
