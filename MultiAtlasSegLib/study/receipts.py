"""What a batch remembers of each scan, so that another run can tell what is finished and unchanged.

A receipt is written before its result, and signed with the outputs' fingerprints after it. An unsigned receipt counts
if the result's run.json, which arrives last, is the one that it describes. So a kill at any moment costs no finished
scan, and no unfinished one passes.
"""

import base64
import contextlib
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from MultiAtlasSegLib.atlases.cache import key_hash
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import holding_outputs
from MultiAtlasSegLib.io.dicom_files import dicom_files, is_dicom_file, is_dicom_segmentation, is_dicom_slice
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.formats import companion_files
from MultiAtlasSegLib.io.locks import file_lock, lock_if_free
from MultiAtlasSegLib.io.versions import check_format_version, read_json, write_json
from MultiAtlasSegLib.measures.images import ROLE_PREFIX
from MultiAtlasSegLib.pipeline.stored_result import CHANGED, LABEL_NAMES, RECORD_NAME
from MultiAtlasSegLib.study.inputs import RECEIPTS, StudyScan
from MultiAtlasSegLib.study.request import Request
from MultiAtlasSegLib.study.roster import Member

FORMAT_VERSION = 1
_KEYS = {"key", "scan", "outputs", "record", "thumbnail"}
_RUN_PARTS = ("versions", "backend", "settings", "atlases")

Fingerprint = dict[str, str]
Need = Literal["nothing", "measuring", "labelling"]


class Receipt:
    """One scan's receipt in a batch's folder. It is read once: make another to see what other runs have done."""

    def __init__(self, output: Path, member: Member) -> None:
        self._output, self._name, self._result = output, member.name, member.result(output)
        self._path = output / RECEIPTS / f"{member.name}.json"

    def lock(self, progress: Progress) -> AbstractContextManager[None]:
        """Keep other runs from this scan."""
        return file_lock(self._path.with_name(f"{self._name}.lock"), progress)

    def is_free(self) -> AbstractContextManager[bool]:
        """Take the lock if no other run has it, and tell whether that succeeded."""
        return lock_if_free(self._path.with_name(f"{self._name}.lock"))

    def need(self, scan: StudyScan, request: Request) -> Need:
        """Tell what the result lacks, if it is to be whole and to come from the scan as it is now.

        Labels whose correction was measured stay for as long as the scan and the user's choices do.
        """
        content = self._signed()
        if content is None:
            return "labelling"
        try:
            inputs = _fingerprint(_input_files(scan), content["scan"])
            if inputs["content"] != content["scan"]["content"] or content.get("roles", []) != sorted(scan.images):
                return "labelling"
            outputs = self._outputs(content["outputs"])
            untouched = _contents(outputs) == _contents(content["outputs"])
            record = content["record"] if untouched else self._result.record()
        except InputError:
            return "labelling"
        visits = content.get("visits")
        if "edit" in record and self._describes(record):
            kept = content.get("choices") == request.choices or request.made(content["key"], record)
        else:
            before, visits = visits or {}, _visits_fingerprint(scan, visits)
            kept = (
                untouched and content["key"] == request.key and (visits or {}).get("content") == before.get("content")
            )
        if not kept:
            return "labelling"
        known = content.get("measured") or _fingerprint([]) | {"names": key_hash([[], []])}
        try:
            measured = measuring_fingerprint(scan, request, known)
        except InputError:
            return "measuring"
        if not untouched or (measured["content"], measured["names"]) != (known["content"], known["names"]):
            return "measuring"
        renewed = {"scan": inputs, "outputs": outputs, "measured": measured, "visits": visits}
        if renewed != {part: content.get(part) for part in renewed} | {"measured": known}:
            self._write(content | renewed)  # hash a copy only once
        return "nothing"

    def is_measured(self) -> bool:
        """Tell, without reading the result, that its labels are those that were measured and drawn."""
        known = self._label_fingerprints()
        untouched = self._content and known and _contents(self._outputs(known)) == _contents(known)
        return bool(untouched and self._content and not self._content["record"].get("stale_pictures"))

    def labels_changed(self, record: Mapping[str, Any]) -> bool | None:
        """Tell whether a label file differs from the one that `record` measured. None where nothing can tell."""
        known = self._label_fingerprints()
        if known and _contents(self._outputs(known)) == _contents(known):
            return False
        if "label_files" in record:
            return bool(self._result.label_file_hashes() != record["label_files"])
        known.pop(self._result.names(RECORD_NAME), None)
        return _contents(self._outputs(known)) != _contents(known) if known and self._describes(record) else None

    def is_behind(self, record: Mapping[str, Any]) -> bool:
        """Tell whether `record` measured other labels than the receipt knows of."""
        return self._describes(record) and not self._has_labels_of(record)

    def thumbnail(self, record: Mapping[str, Any]) -> bytes | None:
        """Return the picture of the labels in `record`, if the receipt has it."""
        return base64.b64decode(self._content["thumbnail"]) if self._content and self._has_labels_of(record) else None

    def keep_changed_result(self) -> Path | None:
        """Copy the whole result aside if it was corrected or otherwise changed, and return where it went."""
        signed = (self._content or {}).get("outputs") or {}
        if (
            _contents(self._outputs(signed)).items() <= _contents(signed).items()
            and not self._result.holds_correction()
        ):
            return None
        return self._result.copy_aside(self._output / CHANGED / self._name)

    def issue(self, inputs: Mapping[str, Any], record: Mapping[str, Any], thumbnail: bytes) -> None:
        """Announce a result. `inputs` is what `describe_inputs` returned."""
        picture = base64.b64encode(thumbnail).decode()
        self._write(
            {
                "format_version": FORMAT_VERSION,
                **inputs,
                "outputs": None,
                "record": _brief(record),
                "thumbnail": picture,
            }
        )

    def sign(self) -> None:
        tops = [self._result.folder / name for name in self._result.record()["outputs"]]
        files = [file for top in tops for file in (top, *top.rglob("*")) if file.is_file()]
        outputs = {file.relative_to(self._result.folder).as_posix(): _fingerprint([file]) for file in files}
        self._write((self._content or {}) | {"outputs": outputs})

    def renew(
        self, record: Mapping[str, Any], names: Iterable[str], thumbnail: bytes | None, measured: Fingerprint | None
    ) -> None:
        """Accept the outputs `names`, which were measured again, with a new thumbnail and fingerprint if given."""
        if not self._content or not self._describes(record):
            return
        if self._content["outputs"] is None:
            self.sign()
        outputs = {name: _fingerprint([self._result.folder / name]) for name in map(self._result.names, names)}
        changes = {"record": _brief(record), "outputs": self._content["outputs"] | outputs}
        changes |= {"thumbnail": base64.b64encode(thumbnail).decode()} if thumbnail else {}
        self._write(self._content | changes | ({"measured": measured} if measured else {}))

    def _label_fingerprints(self) -> dict[str, Fingerprint]:
        signed = (self._content or {}).get("outputs") or {}
        return {name: signed[name] for name in map(self._result.names, (*LABEL_NAMES, RECORD_NAME)) if name in signed}

    def _signed(self) -> dict[str, Any] | None:
        if self._content and self._content["outputs"] is None:
            try:
                written = self._result.record()
            except InputError:
                return None
            if not (self._describes(written) and self._has_labels_of(written)):
                return None
            with holding_outputs(self._result.folder):  # which clears what the killed writer had not yet removed
                self.sign()
        return self._content

    def _describes(self, record: Mapping[str, Any]) -> bool:
        """Tell whether a record is of this receipt's run. It may have been measured again since."""

        def run(of: Mapping[str, Any]) -> list[object]:
            inputs = {role: each for role, each in of["inputs"].items() if not role.startswith(ROLE_PREFIX)}
            labels = [row["label"] for row in of["structures"]]
            return [inputs, labels, *(of[part] for part in _RUN_PARTS)]

        return self._content is not None and run(self._content["record"]) == run(record)

    def _has_labels_of(self, record: Mapping[str, Any]) -> bool:
        known = self._content["record"] if self._content else {}
        return bool(known.get("labels_sha256") == record.get("labels_sha256"))

    def _outputs(self, known: Mapping[str, Fingerprint]) -> dict[str, Fingerprint]:
        """Return the fingerprints of those outputs that still exist."""
        files = {name: self._result.folder / name for name in known}
        return {name: _fingerprint([file], known[name]) for name, file in files.items() if file.is_file()}

    @cached_property
    def _content(self) -> dict[str, Any] | None:
        """A receipt that is missing or damaged only means that the scan is done again."""
        try:
            content = read_json(self._path)
        except InputError:
            return None
        if not content.keys() >= _KEYS and content.get("format_version", FORMAT_VERSION) == FORMAT_VERSION:
            return None
        check_format_version(content.get("format_version"), newest=FORMAT_VERSION, source=self._path)
        return content

    def _write(self, content: dict[str, Any]) -> None:
        write_json(self._path, content)
        self._content = read_json(self._path)


def describe_inputs(scan: StudyScan, request: Request) -> dict[str, Any]:
    """Return what a receipt says of a run's inputs. Take it before they are read, so that a change meanwhile shows."""
    return {
        "key": request.key,
        "scan": _fingerprint(_input_files(scan)),
        "choices": request.choices,
        "roles": sorted(scan.images),
        "measured": measuring_fingerprint(scan, request),
        "visits": _visits_fingerprint(scan),
    }


def _visits_fingerprint(scan: StudyScan, known: Fingerprint | None = None) -> Fingerprint | None:
    """Return the fingerprint of the subject's other visits, as far as they can be read. None without a template."""
    if scan.other_visits is None:
        return None
    files: list[Path] = []
    for path in scan.other_visits:
        with contextlib.suppress(InputError):
            files += [file for file in _files(path) if os.access(file, os.R_OK)]
    return _fingerprint(files, known)


def measuring_fingerprint(scan: StudyScan, request: Request, known: Fingerprint | None = None) -> Fingerprint:
    """Return the fingerprint of what changes a result's tables but not its labels: images to measure, and groups."""
    files = [file for name in sorted(scan.measures) for file in _files(scan.measures[name])]
    return _fingerprint(files, known) | {"names": key_hash([sorted(scan.measures), request.groups])}


def _brief(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return as much of run.json as tells its run and its labels from others. Version 0.1.0 kept all of it."""
    kept = {part: record[part] for part in (*_RUN_PARTS, "inputs", "labels_sha256", "stale_pictures") if part in record}
    labels = [{"label": row["label"]} for row in record["structures"]]
    return kept | {"structures": labels} | ({"edit": {}} if "edit" in record else {})


def _input_files(scan: StudyScan) -> list[Path]:
    return [file for path in scan.sources for file in _files(path)]


def _files(path: Path) -> list[Path]:
    with reading(path):
        is_dicom = path.is_dir() or (path.is_file() and is_dicom_file(path) and not is_dicom_segmentation(path))
        # A segmentation that is saved beside the slices changes no result.
        return list(filter(is_dicom_slice, dicom_files(path))) if is_dicom else [path, *companion_files(path)]


def _contents(fingerprints: Mapping[str, Fingerprint]) -> dict[str, str]:
    return {name: fingerprint["content"] for name, fingerprint in fingerprints.items()}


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
