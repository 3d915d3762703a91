import base64
import copy
import dataclasses

import numpy as np
import pytest

from MultiAtlasSegLib import Settings, segment
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.evaluation.scores import Score
from MultiAtlasSegLib.report.scan import scan_report
from MultiAtlasSegLib.report.slices import thumbnail
from MultiAtlasSegLib.report.study import StudyRow, study_report
from MultiAtlasSegLib.report.validation import Trial, validation_report
from support.studies import ATLASES, QUICK

MARKUP = '</title><b class="injected">&amp;</b><script>document.title = 1</script>'


@pytest.fixture
def show(browser, tmp_path):
    """Opens a page. Afterwards: it has loaded nothing, raised nothing, drawn every picture and kept names as text."""
    path = tmp_path / "report.html"

    def open_page(text):
        path.write_text(text, encoding="utf-8")
        browser.open(path)
        return browser

    yield open_page
    assert browser.requests() == [path.as_uri()]
    assert browser.complaints() == []
    assert browser.evaluate("Array.from(document.images).every(image => image.naturalWidth > 0)")
    assert browser.texts(".injected") == [] and len(browser.texts("script")) == 1


@pytest.fixture(scope="module")
def result(phantom):
    return segment(phantom.scan, phantom.library, settings=Settings().with_values(QUICK), only=ATLASES, threads=1)


@pytest.fixture(scope="module")
def table(result):
    first, *rest = result.table
    return LabelTable([dataclasses.replace(first, name=MARKUP), *rest])


def test_a_scans_page_leads_with_its_gravest_finding_and_marks_the_sides(show, result, table):
    record = copy.deepcopy(result.record) | {"notes": ["a note"], "warnings": [MARKUP]}
    record["inputs"]["scan"]["name"] = MARKUP
    record["quality"] = {"status": "fail", "findings": [{"severity": "fail", "message": "a poor fit"}]}
    page = show(scan_report(result.scan, result.labels, result.confidence, table, record))
    assert page.texts("h2")[:6] == ["Findings", "Labels", "Confidence", "Volumes", "Totals", "Methods"]
    assert page.texts("h1") == [MARKUP + "fail"]
    assert page.texts("#findings li") == ["faila poor fit", "warn" + MARKUP, "notea note"]
    for plane, sides in {"axial": "RL", "coronal": "RL", "sagittal": "AP"}.items():
        assert page.texts(f"#labels .{plane} :is(.left, .right)") == list(sides * 5)
    page.evaluate("s = document.querySelector('#labels input'); s.value = 0; s.dispatchEvent(new Event('input'))")
    assert page.evaluate("getComputedStyle(document.querySelector('#labels .overlay')).opacity") == "0"


def test_the_volumes_sort_as_numbers_both_ways(show, result, table):
    page = show(scan_report(result.scan, result.labels, result.confidence, table, result.record))
    expected = [f"{volume:,.0f}" for volume in sorted(row.volume_mm3 for row in result.structures)]
    assert expected != sorted(expected)
    for order in (expected, expected[::-1]):
        page.click("#volumes th:nth-child(3) button")
        assert page.texts("#volumes td:nth-child(3)") == order
    outside = [row for row in result.structures if not row.library_min_mm3 <= row.volume_mm3 <= row.library_max_mm3]
    assert len(page.texts("#volumes .outlier")) == len(outside)


def test_a_studys_page_puts_the_worst_first_and_marks_outliers(show, result, table):
    ids, volumes = np.array([(row.label, row.volume_mm3) for row in result.structures]).T
    picture = thumbnail(result.scan, result.labels, table)

    def row(name, status="ok", confidence=0.9, first=1.0, fusion="joint"):
        scaled = np.r_[first * volumes[0], volumes[1:]]
        return StudyRow(name, status, (), ids.astype(int), scaled, confidence, picture, f"{name}/r", {"fusion": fusion})

    rows = [row("good #1"), row("unsure", confidence=0.7), row("large", first=2), row("warned", "warn")]
    rows += [row("failed", "fail", fusion="generative"), StudyRow("broken", "refused", [MARKUP])]
    page = show(study_report(rows, table, result.record, csv=b"scan,label\n"))
    assert page.texts("#scans td:first-child") == ["broken", "failed", "warned", "large", "unsure", "good #1"]
    assert len(page.texts("#scans img")) == 5 and len(page.texts("#volumes svg")) == len(ids)
    assert [text.split(":")[0] for text in page.texts("#volumes .outlier")] == ["large"]
    assert page.evaluate("document.querySelector('#scans tbody tr:last-child a').href").endswith("/good%20%231/r")
    assert base64.b64decode(page.evaluate("document.querySelector('[download]').href").split(",")[1]) == b"scan,label\n"
    assert "joint for 4 scans, generative for 1 scan" in page.texts("#methods li")[0]
    for _ in range(2):
        page.click("#scans th:nth-child(4) button")
        assert page.texts("#scans td:first-child")[-1] == "broken"


def test_a_study_without_any_result_has_a_page(show, table):
    assert show(study_report([StudyRow("a", "error", ["lost"])], table, None, csv=None)).texts("#scans td p") == [
        "lost"
    ]


def test_a_validations_page_plots_each_structure_and_recipe_and_names_the_odd_atlas(show, result, table):
    def trial(recipe, number, dice):
        scores = [Score(label.id, dice, 0, 0.5, 4, 2, 110, 100) for label in table.labels[:3]]
        return Trial(recipe, f"atlas{number}", scores, seconds=2)

    slow = [0.80, 0.81, 0.82, 0.80, 0.81, 0.40]
    trials = [trial("slow", number, dice) for number, dice in enumerate(slow)]
    trials += [trial("quick", number, dice - 0.01 * (number + 1)) for number, dice in enumerate(slow)]
    trials.append(Trial("quick", "atlas6", cause=MARKUP))
    page = show(validation_report(trials, table, library=MARKUP, records={"slow": result.record}))
    assert (len(page.texts("#plots svg")), len(page.texts("#plots .box"))) == (3, 6)
    first = ["slow", "6", "0.740", "0.167", "0.50", "4.00", "2.00", "+10.0", "0", "2.0"]
    assert page.texts("#recipes tbody tr:first-child td") == first
    comparison = page.texts("#comparisons td")
    assert (comparison[1:3], comparison[-1]) == (["6", "+0.0350"], "0.031")
    assert [text.split()[1] for text in page.texts("#findings li")] == ["atlas6", "atlas5", "atlas5"]


def test_a_validations_page_gives_bias_slope_and_icc_and_plots_the_differences(show, table):
    label, traced = table.labels[0].id, [1000 + 100 * number for number in range(10)]
    soft = [volume + 50 + 400 * (volume == 1300) for volume in traced]
    trials = [
        Trial("slow", f"atlas{n}", [Score(label, 0.8, 0, 0, 0, 0, own / 2, own)], soft_volumes_mm3={label: soft[n]})
        for n, own in enumerate(traced)
    ]
    page = show(validation_report(trials, table, library="mine"))
    assert page.texts("#volumes tbody tr:last-child td")[:5] == ["slow", "counted", "-50.0", "50.0", "0.50"]
    assert page.texts("#agreement details[open] td")[1:5] == ["10", "1,450", "90 [-0.486, 180]", "-158 to 338"]
    assert len(page.texts("#bland-altman svg")) == 2
    assert page.texts("#bland-altman details[open] .outlier") == ["atlas3: +450"]
    marks = [f"#bland-altman .{name}" for name in ("outlier", "box", "median", "dots")]
    tops = [page.evaluate(f"document.querySelector('{mark}').getBBox().y") for mark in marks]
    assert tops == sorted(tops)
