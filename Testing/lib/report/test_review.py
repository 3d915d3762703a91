"""The review in a study's report, driven by the keyboard in Chromium."""

import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.tables import read_csv
from MultiAtlasSegLib.report import review
from MultiAtlasSegLib.report.review_sheet import review_sheet
from MultiAtlasSegLib.report.slices import thumbnail
from MultiAtlasSegLib.report.study import StudyRow, study_report

TABLE = LabelTable([Label(1, "Left", (0, 0, 255)), Label(2, "Right", (255, 0, 0))])
SHOWN = "document.querySelector('#review-picture img')"


@pytest.fixture(scope="module")
def pictures():
    """The thumbnail and the sheet of a block that is stored from right to left."""
    grid = Grid((40, 40, 40), np.diag([-1.0, 1, 1, 1]))
    ids = np.zeros(grid.shape, np.uint8)
    ids[5:20, 5:35, 5:35], ids[20:35, 5:35, 5:35] = 2, 1
    images = Scan(np.indices(grid.shape).sum(axis=0), grid), LabelMap(ids, grid), TABLE
    return thumbnail(*images), review_sheet(*images)


@pytest.fixture
def row(pictures, tmp_path):
    (tmp_path / "sheet #1.jpg").write_bytes(pictures[1])

    def make(name, status="ok", **fields):
        usual = {"labels": np.array([1, 2]), "volumes_mm3": np.ones(2), "confidence": 0.9}
        return StudyRow(name, status, **usual | {"thumbnail": pictures[0], "picture": "sheet #1.jpg"} | fields)

    return make


@pytest.fixture
def rows(row):
    return [row("good"), row("warned", "warn"), row("unsure", confidence=0.5), row("failed", "fail", findings=["poor"])]


@pytest.fixture
def show(browser, tmp_path):
    """Writes a study's page and opens it. Afterwards it has asked for nothing outside its folder."""

    def open_page(rows, name="report.html"):
        (tmp_path / name).write_text(study_report(rows, TABLE, None, csv=None, folder=tmp_path), encoding="utf-8")
        browser.open(tmp_path / name)
        return browser

    yield open_page
    assert all(address.startswith(tmp_path.as_uri()) for address in browser.requests())
    assert not [complaint for complaint in browser.complaints() if "exceptionDetails" in complaint]


def shown(page):
    return page.texts("#review-title b")[0]


def ratings(page):
    pairs = zip(page.texts("#scans td:first-child"), page.texts("#scans td:last-child"), strict=True)
    return {name: rating for name, rating in pairs if rating}


def test_a_sheet_has_the_right_side_on_the_left_and_no_labels_in_its_lower_half(pictures):
    pixels = np.asarray(Image.open(io.BytesIO(pictures[1])), int)
    redness = pixels[..., 0] - pixels[..., 2]
    assert pixels.shape == (1280, 1280, 3)
    for top in (0, 320):  # the axial planes, then the coronal
        assert redness[top + 160, 100:960:320].min() > 50 and redness[top + 160, 220:960:320].max() < -50
    assert np.abs(redness[640:]).max() < 5 < pixels[640:].std()


def test_the_keyboard_steps_worst_first_however_the_table_is_sorted(show, rows):
    page = show(rows)
    assert page.texts("#review-findings") == ["poor"]
    page.click("#scans th:first-child button")
    seen = []
    for key in ["ArrowLeft", "ArrowRight", "j", "ArrowRight", "ArrowRight", "k"]:
        page.press(key)
        seen.append(shown(page))
    assert seen == ["failed", "warned", "unsure", "good", "good", "unsure"]
    page.click("#scans tbody tr:last-child img")
    assert shown(page) == "warned"
    page.wait_for(f"{SHOWN}.naturalWidth == 1280")
    page.press("l")
    assert page.evaluate(f"getComputedStyle({SHOWN}).objectPosition") == "50% 100%"
    assert page.complaints() == [] and len(page.requests()) == 1


def test_ratings_survive_a_reload_and_stay_with_their_study(show, rows):
    show(rows).press("f", "E", "p", "ArrowLeft", "c")
    page = show(rows)
    assert (ratings(page), shown(page)) == ({"failed": "fail", "warned": "edit"}, "unsure")
    assert page.texts("#review-tally") == ["2 of 4 rated. 2 not yet in the tables."]
    page.press("ArrowRight", "p", "n")
    assert shown(page) == "unsure"
    assert ratings(show(rows, "other.html")) == {}


def test_the_download_holds_each_name_as_it_is_and_no_formula(show, row, tmp_path):
    names = ["=1+1", 'a,"b"', "c;@d", "007", "Zoë 李", "</td><b>&amp;", "'-x"]
    page = show([*map(row, names), row("from the file", rating="edit"), row("unrated")])
    page.press(*"p" * len(names))
    file = page.download("d", tmp_path / "downloads")
    assert file.name == "ratings.csv" and "\n'=1+1,pass\n" in file.read_text("utf-8")
    expected = dict.fromkeys(names, "pass") | {"from the file": "edit"}
    assert {line["scan"]: line["rating"] for line in read_csv(file)} == expected


def test_a_rating_changed_after_the_download_is_kept_and_one_changed_in_the_file_wins(show, rows, tmp_path):
    page = show(rows)
    page.press("p", "p", "p")
    page.download("d", tmp_path / "downloads")
    page.press("ArrowLeft", "e")
    in_file = {"failed": "fail", "warned": "pass", "unsure": "pass"}
    page = show([replace(each, rating=in_file.get(each.name)) for each in rows])
    assert ratings(page) == {"failed": "fail", "warned": "pass", "unsure": "edit"}
    assert page.texts("#review-tally") == ["3 of 4 rated. 1 not yet in the tables."]


def test_a_rating_does_not_pass_to_other_labels_of_the_scan(show, row, pictures):
    show([row("a")]).press("p")
    page = show([row("a", thumbnail=pictures[1])])
    assert ratings(page) == {}
    assert page.texts("#review-findings") == ["You rated it pass, and its labels have changed since."]


def test_a_held_key_a_shortcut_and_a_scan_out_of_sight_rate_nothing(show, row):
    page = show([row(f"scan {number}") for number in range(20)])
    page.press("p", held=True)
    page.press("c", "e", control=True)
    page.evaluate("scrollTo(0, 1500)")
    page.press("f")
    assert ratings(page) == {}
    page.press("f")  # the first press brought it into sight
    assert ratings(page) == {"scan 0": "fail"}


def test_a_browser_that_stores_nothing_says_so_and_still_downloads(show, rows, tmp_path):
    page = show(rows)
    page.evaluate("Storage.prototype.setItem = () => { throw new Error('full') }")
    page.press("f")
    assert "download them before you leave" in page.texts("#review-tally")[0]
    assert page.download("d", tmp_path / "downloads").read_text() == "scan,rating\nfailed,fail\n"


def test_stale_lost_and_absent_pictures_are_named(show, row, tmp_path):
    (tmp_path / "own.html").write_text("<p id=labels>")
    rows = [StudyRow("a", "refused"), row("b", stale=True, edited=True), row("c", picture="lost.jpg")]
    page = show([*rows, row("d", picture=None), row("e", picture=None, link="own.html")])
    for notice in ("no picture", "Stale", "large picture is missing", "only a small picture"):
        page.wait_for(f"document.querySelector('#review-picture').textContent.includes('{notice}')")
        page.press("ArrowRight")
    assert page.evaluate("document.querySelector('#review iframe').src").endswith("/own.html#labels")
    assert page.texts("#scans tbody tr:nth-child(2) .badge") == ["ok", "edited", "stale"]


def test_a_study_of_2000_embeds_the_worst_pictures_and_links_the_rest(show, row, pictures, tmp_path, monkeypatch):
    monkeypatch.setattr(review, "_MOST_EMBEDDED_BYTES", 3 * len(pictures[1]))
    page = show([row(f"s{number}", confidence=1 - number / 2000, thumbnail=None) for number in range(2000)])
    page.press("f", "e")
    assert page.evaluate(f"{SHOWN}.src").startswith("data:") and len(page.requests()) == 1
    page.press("p")
    page.wait_for(f"{SHOWN}.src.startsWith('file:') && {SHOWN}.naturalWidth == 1280")
    assert ratings(page) == {"s1999": "fail", "s1998": "edit", "s1997": "pass"}
    assert page.requests()[1:] == [(tmp_path / "sheet #1.jpg").as_uri()]
