"""Standard terminology, from labels.tsv to the segments."""

import pytest
import slicer

from MultiAtlasSegLib.atlases.catalog import CATALOG
from MultiAtlasSegLib.io.label_tables import read_label_table
from slicer_module import quick, scenes
from support import libraries

LEFT_HIPPOCAMPUS = (
    "Segmentation category and type - DICOM master list~SCT^123037004^Anatomical Structure~SCT^5366008^Hippocampus"
    "~SCT^7771000^Left~Anatomic codes - DICOM master list~^^~^^"
)


def test_a_label_s_terminology_reaches_its_segment_and_slicer_s_own_reader(logic, tmp_path):
    library = libraries.write_library(tmp_path / "library", ("01",))
    rows = f"4\tLeft Lobe\t{LEFT_HIPPOCAMPUS}\n9\tRight Lobe\n2035\tCore\n"
    (library / "labels.tsv").write_text(f"index\tname\tterminology\n{rows}")
    scan = scenes.volume_node(libraries.blocks(3)[0], libraries.AFFINE)
    output = logic.segment(scan, library, folder=tmp_path / "out", **quick.options())
    loaded, storage = (
        slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode"),
        slicer.vtkMRMLSegmentationStorageNode(),
    )
    storage.SetFileName(str(tmp_path / "out" / "labels.seg.nrrd"))
    assert storage.ReadData(loaded)
    for node in (output, loaded):
        first, second, _ = scenes.segments(node)
        assert (first.GetName(), first.GetTerminology()) == ("Left Lobe", LEFT_HIPPOCAMPUS)
        assert second.GetTerminology() == slicer.vtkSegment().GetTerminology()


@pytest.mark.real
def test_the_catalog_s_codes_are_on_the_side_that_their_names_say(data):
    table, terminology = read_label_table(data / "miccai2012/atlases/labels.tsv"), CATALOG["miccai2012"].terminology
    assert terminology[table.find("Left Hippocampus").id] == LEFT_HIPPOCAMPUS
    for label_id, entry in terminology.items():
        side = entry.split("~")[3].rpartition("^")[2]
        assert table.by_id(label_id).name.startswith(side)
