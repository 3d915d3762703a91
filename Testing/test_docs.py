"""The manual's links and settings keys are real, and no page is lost."""

import re

import pytest

from MultiAtlasSegLib import Settings
from MultiAtlasSegLib.version import __version__
from support.manual import PAGES, ROOT, commands, name_of

each_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


def links(page):
    return re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in links(page):
        path = page.parent / target if target else page
        assert path.is_file(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


@each_page
def test_every_setting_that_is_named_exists(page):
    sections = Settings().by_section()
    for section, key in re.findall(r"(?:`|--set )(\w+)\.(\w+)", page.read_text("utf-8")):
        if section in sections and key not in ("nii", "py"):
            assert key in sections[section], f"{section}.{key}"


def test_every_page_can_be_reached_from_the_readme():
    reached = [ROOT / "README.md"]
    for page in reached:
        targets = {(page.parent / target).resolve() for target, _ in links(page) if target.endswith(".md")}
        reached.extend(targets.difference(reached))
    assert not set(PAGES).difference(reached)


def test_the_citation_is_of_this_version():
    assert f"version: {__version__}" in (ROOT / "CITATION.cff").read_text("utf-8").splitlines()


def test_commands_are_found_in_blocks_in_text_and_in_job_scripts(tmp_path):
    (tmp_path / "page.md").write_text(
        "Run `multiatlasseg atlases\nlist`, not `multiatlasseg`.\n\n```sh\npip install multiatlasseg .\n"
        'multiatlasseg segment \\\n  "a b"  # a comment\n'
        "sbatch --wrap 'multiatlasseg-bids in out group'\n```\n"
    )
    assert commands(tmp_path / "page.md") == [
        ["multiatlasseg", "atlases", "list"],
        ["multiatlasseg", "segment", "a b"],
        ["multiatlasseg-bids", "in", "out", "group"],
    ]
