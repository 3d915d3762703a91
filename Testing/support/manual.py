"""The manual's pages, and the commands on them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_CODE = re.compile(r"^```(\w*)\n(.*?)^```|`([^`]+)`", re.DOTALL | re.MULTILINE)
# At the start of a line, or as a queue job's script.
_COMMAND = re.compile(r"(?:^|--wrap\s+')(multiatlasseg(?:-bids)? [^'\n]+)", re.MULTILINE)
_ARRAY_SUBJECT = re.compile(r'"\$\(sed .*\)"')


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, kind):
    return [block for found, block, _ in _CODE.findall(page.read_text("utf-8")) if block and found == kind]


def commands(page):
    """Return the words of each command, in blocks and in running text. One array job takes two subjects."""
    code = "\n".join(block or span.replace("\n", " ") for _, block, span in _CODE.findall(page.read_text("utf-8")))
    lines = _COMMAND.findall(_ARRAY_SUBJECT.sub("sub-01 sub-02", code.replace("\\\n", " ")))
    return [shlex.split(line, comments=True) for line in lines]
