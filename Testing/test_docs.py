"""The manual's links and settings keys are real."""

import re
from pathlib import Path

import pytest

from MultiAtlasSegLib import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.is_file(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


@each_page
def test_every_setting_that_is_named_exists(page):
    sections = Settings().by_section()
    for section, key in re.findall(r"(?:`|--set )(\w+)\.(\w+)", page.read_text("utf-8")):
        if section in sections and key not in ("nii", "py"):
            assert key in sections[section], f"{section}.{key}"
