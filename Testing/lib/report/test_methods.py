import pytest

from MultiAtlasSegLib import Settings
from MultiAtlasSegLib.methods.registry import STAGES
from MultiAtlasSegLib.preprocessing.options import DESCRIPTIONS
from MultiAtlasSegLib.report.methods import methods_paragraph


def record(methods, values=None):
    return {
        "versions": {"multiatlasseg": "1.2"},
        "inputs": {},
        "recipe": "fast",
        "settings": Settings().with_values(values or {}).by_section(),
        "methods": methods,
        "atlases": [{"mirrored": False}, {"mirrored": True}, {"mirrored": False}],
    }


def test_the_paragraph_tells_what_ran_with_its_settings_and_cites_only_that():
    ran = record({"fusion": "joint", "bias_correction": "n4"}, {"joint.alpha": 0.123, "generative.beta": 0.456})
    text, references = methods_paragraph(ran)
    assert text.index("MultiAtlasSeg 1.2") < text.index("N4 (Tustison et al. 2010)") < text.index("joint label fusion")
    assert "3 atlases (1 of them mirrored" in text and "alpha = 0.123" in text and "0.456" not in text
    assert [reference.split(",")[0] for reference in references] == ["Tustison N", "Wang H"]
    assert "3 atlases" not in methods_paragraph(ran, one_scan=False)[0]


@pytest.mark.parametrize(
    ("stage", "name", "citations"),
    [
        *((stage, method.name, method.citations) for stage in STAGES for method in STAGES[stage].methods),
        *((step, name, each.citations) for step in DESCRIPTIONS for name, each in DESCRIPTIONS[step].items()),
    ],
)
def test_every_sentence_is_filled_in_and_cites_its_references(stage, name, citations):
    text, references = methods_paragraph(record({stage: name}))
    assert not set(text) & set("[]{}") and " was: " not in text, text
    assert references == sorted(citation.full for citation in citations)
    assert all(citation.short in text for citation in citations)


def test_lddmm_is_credited_only_with_the_parts_that_ran():
    plain = record({"registration": "lddmm"})
    details = {"initial_labels": "given", "confidence_maps": True, "atlas_correction": False}
    text = methods_paragraph(plain | {"details": {"lddmm": details}})[0]
    assert "given initial segmentation was a further channel, weighted" in text and "corrected" not in text
    assert "channel," not in methods_paragraph(plain)[0]


def test_what_joint_fusion_adds_to_its_paper_is_said_where_it_is_on():
    off = {"joint.smoothing_voxels": 0, "joint.size_exponent": 0}
    assert "At ambiguous voxels" in methods_paragraph(record({"fusion": "joint"}))[0]
    assert "At ambiguous voxels" not in methods_paragraph(record({"fusion": "joint"}, off))[0]


def test_generative_fusions_departures_from_its_paper_are_said_where_they_are_on():
    off = {"generative.marginalize": False, "generative.border_mixtures": False}
    assert "marginalised during the fit and each side" in methods_paragraph(record({"fusion": "generative"}))[0]
    assert "Unlike" not in methods_paragraph(record({"fusion": "generative"}, off))[0]


def test_a_method_without_a_sentence_is_still_named():
    assert methods_paragraph(record({"noise_removal": "median"}))[0].endswith("The noise removal was: median.")
