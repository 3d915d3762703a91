"""What a batch remembers of each scan, so that another run can tell what is finished and unchanged.

A receipt is written before its result, and signed with the outputs' fingerprints after it. An unsigned receipt counts
if the result's run.json, which arrives last, is the one that it describes. So a kill at any moment costs no finished
scan, and no unfinished one passes.
"""

import base64
import hashlib
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.dicom_files import dicom_files, is_dicom_slice
from MultiAtlasSegLib.io.files import reading, writing
from MultiAtlasSegLib.io.formats import companion_files
from MultiAtlasSegLib.io.versions import check_format_version, read_json, write_json
from MultiAtlasSegLib.study.inputs import CHANGED, RECEIPTS, StudyScan

FORMAT_VERSION = 1
_KEYS = {"key", "scan", "outputs", "record", "thumbnail"}

Fingerprint = dict[str, str]


class Receipt:
    """One scan's receipt in a batch's folder."""

    def __init__(self, output: Path, scan: StudyScan) -> None:
        self._output, self._scan = output, scan
        self._path = output / RECEIPTS / f"{scan.name}.json"
        self._folder = output / scan.folder

    def is_current(self, key: str) -> bool:
        """Tell whether the result is whole and untouched, and came from the scan as it is now under this key."""
        content = self._read()
        if content is None or content["key"] != key:
            return False
        try:
            if content["outputs"] is None:
                written = self._written_record()
                if any(
                    written.get(name) != part for name, part in content["record"].items() if name != "stage_seconds"
                ):
                    return False
                content = self.sign()
            scan = _fingerprint(self._scan_files(), content["scan"])
            outputs = {name: _fingerprint([self._folder / name], old) for name, old in content["outputs"].items()}
        except InputError:
            return False
        pairs = zip([scan, *outputs.values()], [content["scan"], *content["outputs"].values()], strict=True)
        if any(new["content"] != old["content"] for new, old in pairs):
            return False
        if (scan, outputs) != (content["scan"], content["outputs"]):  # copied or touched: hash them only once
            write_json(self._path, content | {"scan": scan, "outputs": outputs})
        return True

    def scan_fingerprint(self) -> Fingerprint:
        """Take this before the scan is read, so that a change during the run shows afterwards."""
        return _fingerprint(self._scan_files())

    def keep_changed_outputs(self) -> Path | None:
        """Move aside what was changed since it was written, such as corrected labels, and return where it went."""
        content = self._read()
        changed = [
            name
            for name, old in ((content and content["outputs"]) or {}).items()
            if (self._folder / name).is_file() and _fingerprint([self._folder / name], old)["content"] != old["content"]
        ]
        if not changed:
            return None
        places = (self._output / CHANGED / f"{self._scan.name}-{number}" for number in itertools.count(1))
        place = next(place for place in places if not place.exists())
        with writing(place):
            for name in changed:
                (place / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(self._folder / name, place / name)
        return place

    def issue(self, key: str, scan: Fingerprint, record: Mapping[str, Any], thumbnail: bytes) -> None:
        content = {"key": key, "scan": scan, "outputs": None, "record": record}
        picture = base64.b64encode(thumbnail).decode()
        write_json(self._path, {"format_version": FORMAT_VERSION, **content, "thumbnail": picture})

    def sign(self) -> dict[str, Any]:
        tops = [self._folder / name for name in self._written_record()["outputs"]]
        files = [file for top in tops for file in (top, *top.rglob("*")) if file.is_file()]
        content = read_json(self._path)
        content["outputs"] = {file.relative_to(self._folder).as_posix(): _fingerprint([file]) for file in files}
        write_json(self._path, content)
        return content

    def summary(self) -> tuple[dict[str, Any], bytes]:
        """Return the result's run.json and its thumbnail."""
        content = read_json(self._path, newest=FORMAT_VERSION)
        return content["record"], base64.b64decode(content["thumbnail"])

    def _read(self) -> dict[str, Any] | None:
        """A receipt that is missing or damaged only means that the scan is done again."""
        try:
            content = read_json(self._path)
        except InputError:
            return None
        if not content.keys() >= _KEYS and content.get("format_version", FORMAT_VERSION) == FORMAT_VERSION:
            return None
        check_format_version(content.get("format_version"), newest=FORMAT_VERSION, source=self._path)
        return content

    def _written_record(self) -> dict[str, Any]:
        return read_json(self._folder / self._scan.output_name("run.json"))

    def _scan_files(self) -> list[Path]:
        source = self._scan.source
        if self._scan.dicom:  # a segmentation that is saved beside the slices changes no result
            return list(filter(is_dicom_slice, dicom_files(source)))
        return [source, *companion_files(source)]


def _fingerprint(files: Sequence[Path], known: Fingerprint | None = None) -> Fingerprint:
    """Hash the files, unless the file system's stamps show that they are still the `known` ones."""
    stamps, content = hashlib.sha256(), hashlib.sha256()
    for file in files:
        with reading(file):
            status = file.stat()
        stamps.update(repr((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    if known is not None and known["stamps"] == stamps.hexdigest():
        return known
    for file in filter(Path.is_file, files):
        with reading(file), file.open("rb") as opened:
            content.update(hashlib.file_digest(opened, "sha256").digest())
    return {"stamps": stamps.hexdigest(), "content": content.hexdigest()}
