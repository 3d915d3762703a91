"""Fetch a library of the catalog. The caller shows its terms, and asks the user, first."""

import csv
import email.utils
import hashlib
import http.client
import math
import os
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from datetime import UTC, datetime
from email.message import Message
from pathlib import Path

from MultiAtlasSegLib.atlases.catalog import CatalogEntry, CatalogFile
from MultiAtlasSegLib.atlases.layout import TABLE_NAME
from MultiAtlasSegLib.core.errors import InputError, OutputError, SettingsError
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE, Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import atomic_path
from MultiAtlasSegLib.io.label_tables import label_cells, write_label_table
from MultiAtlasSegLib.io.locks import file_lock
from MultiAtlasSegLib.io.tables import read_csv

MIRROR_VARIABLE = "MULTIATLASSEG_MIRROR"
PUBLIC_ADDRESS = "https://raw.githubusercontent.com"
RETRY_PAUSES_SECONDS = (0.5, 2.0, 5.0)  # short, so that a user who is offline soon hears of it
BUSY_PAUSES_SECONDS = (1, 2, 4, 8, 15, 30, 60, 120, 240, 300, 300)  # a limit on the rate of requests lasts minutes
LONGEST_WAIT_SECONDS = 3600
CREDIT_NAME = "CREDIT.txt"

_TIMEOUT_SECONDS = 20.0
_CHUNK_BYTES = 1 << 16
_PASSING_STATUSES = (408, 416)  # with every 5xx, the faults that are worth another try
_BUSY_STATUSES = (429, 503)
_TICK_SECONDS = 0.05
_TISSUES = {"CSF": CSF, "GM": GREY, "WM": WHITE}


class _TransferFailed(Exception):
    def __init__(self, cause: object, *, lasting: bool = False) -> None:
        super().__init__(str(cause))
        self.lasting = lasting


class _ServerBusy(Exception):
    """The server turned a request away for now, and asked for a wait of `seconds`: 0 if it named none."""

    def __init__(self, cause: object, seconds: float) -> None:
        super().__init__(str(cause))
        self.seconds = seconds


def download_library(
    entry: CatalogEntry,
    folder: str | os.PathLike[str] | None = None,
    *,
    mirror: str | None = None,
    progress: Progress | None = None,
) -> Path:
    """Download a library, or what an earlier download left missing, and return its folder.

    The folder appears only once every file has the right hash. A mirror serves `ADDRESS/OWNER/REPOSITORY/COMMIT/PATH`.
    """
    target = entry.folder if folder is None else Path(os.path.abspath(folder))
    address = f"{_server(mirror)}/{entry.repository}/{entry.commit}"
    progress = progress or Progress()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with file_lock(target.with_name(f".{target.name}.lock"), progress=progress):
            present = target.exists() and any(target.iterdir())
            if present:
                _require_same_library(entry, target)
            work = target if present else target.with_name(f".{target.name}.{entry.name}.download")
            done, total = 0, entry.size_bytes
            for file in entry.files:
                part = progress.part(done / total, (done + file.size_bytes) / total, f"Downloading {entry.name}")
                if not _is_whole(work / file.path, file):
                    _fetch(f"{address}/{urllib.parse.quote(file.source)}", work / file.path, file, part)
                done += file.size_bytes
            _write_table_and_credit(entry, work)
            if not present:
                if target.exists():
                    target.rmdir()
                work.rename(target)
    except OSError as error:
        raise OutputError(
            f"{target} cannot be written: {error.strerror}. Free space, or name another folder."
        ) from error
    progress.update(1)
    return target


def _server(mirror: str | None) -> str:
    address = mirror or os.environ.get(MIRROR_VARIABLE) or PUBLIC_ADDRESS
    if not address.lower().startswith(("https://", "http://", "file://")):
        raise SettingsError(
            f"the mirror '{address}' is not an address. It must start with https://, http:// or file://."
        )
    return address.rstrip("/")


def _require_same_library(entry: CatalogEntry, folder: Path) -> None:
    present = [file for file in entry.files if (folder / file.path).exists()]
    if not present and not (folder / CREDIT_NAME).exists():
        raise InputError(f"{folder} holds other files than {entry.name}. Name a new or empty folder.")
    for file in present:
        if not _is_whole(folder / file.path, file):
            raise InputError(
                f"{folder / file.path} differs from the catalog's file, and may hold your changes. "
                "Move it away and run this again, or name another folder."
            )


def _is_whole(path: Path, file: CatalogFile) -> bool:
    if not path.is_file() or path.stat().st_size != file.size_bytes:
        return False
    with path.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest() == file.sha256


def _fetch(url: str, path: Path, file: CatalogFile, progress: Progress) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.part")
    pauses, busy_pauses = list(RETRY_PAUSES_SECONDS), list(BUSY_PAUSES_SECONDS)
    furthest = 0
    while not _is_whole(partial, file):
        try:
            _continue(url, partial, file, progress)
        except _ServerBusy as busy:
            if busy.seconds > LONGEST_WAIT_SECONDS:
                cause = f"{busy}, and the server asks for a wait of {math.ceil(busy.seconds / 60):,} minutes"
                raise _given_up(url, cause, "Wait that long") from busy
            if not busy_pauses:
                raise _given_up(url, f"{busy}, even after {len(BUSY_PAUSES_SECONDS)} waits", "Wait an hour") from busy
            if len(busy_pauses) == len(BUSY_PAUSES_SECONDS):
                progress.note(f"The server is busy ({busy}). You can wait, or cancel: a later download resumes.")
            _count_down(max(busy.seconds, busy_pauses.pop(0)), progress)
        except _TransferFailed as failure:
            if _size(partial) > furthest:  # a line that keeps dropping, but advances, is never given up
                furthest, pauses, busy_pauses = _size(partial), list(RETRY_PAUSES_SECONDS), list(BUSY_PAUSES_SECONDS)
            if failure.lasting or not pauses:
                raise _given_up(url, str(failure), "Check the network") from failure
            _count_down(pauses.pop(0), progress)
    partial.replace(path)


def _given_up(url: str, cause: str, advice: str) -> InputError:
    return InputError(
        f"{url} cannot be downloaded: {cause}. {advice} and run this again, which resumes; "
        f"or name a mirror in {MIRROR_VARIABLE}."
    )


def _continue(url: str, partial: Path, file: CatalogFile, progress: Progress) -> None:
    """Add to a partial file until it is whole. Network faults become `_TransferFailed`; the disk's stay `OSError`."""
    start = _size(partial) if _size(partial) < file.size_bytes else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={start}-"} if start else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            partial.unlink(missing_ok=True)
        asked = _retry_after_seconds(error.headers)
        if error.code in _BUSY_STATUSES or (asked is not None and (error.code == 403 or error.code >= 500)):
            raise _ServerBusy(error, asked or 0) from error
        raise _TransferFailed(error, lasting=error.code < 500 and error.code not in _PASSING_STATUSES) from error
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise _TransferFailed(getattr(error, "reason", error)) from error
    resumed = start > 0 and response.status == http.HTTPStatus.PARTIAL_CONTENT
    with response, partial.open("ab" if resumed else "wb") as output:
        while output.tell() < file.size_bytes:
            try:
                chunk = response.read1(min(_CHUNK_BYTES, file.size_bytes - output.tell()))
            except (OSError, http.client.HTTPException) as error:
                raise _TransferFailed(error) from error
            if not chunk:
                raise _TransferFailed(f"it ended after {output.tell()} of {file.size_bytes} bytes")
            output.write(chunk)
            progress.update(output.tell() / file.size_bytes)
    if not _is_whole(partial, file):
        partial.unlink()
        raise _TransferFailed("its SHA-256 is not the one that the catalog lists")


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _retry_after_seconds(headers: Message) -> float | None:
    """Return the wait that Retry-After asks for, as seconds or as a date (RFC 9110, 10.2.3); None if it is neither."""
    value = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]{1,12}(\.[0-9]+)?", value):
        return float(value)
    until = _http_date(value)
    now = _http_date(headers.get("Date", "")) or datetime.now(UTC)  # the server's clock, since ours may differ
    return None if until is None else max((until - now).total_seconds(), 0)


def _http_date(text: str) -> datetime | None:
    try:
        date = email.utils.parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def _count_down(seconds: float, progress: Progress) -> None:
    """Wait, showing the time that is left as the stage's name. Cancelling ends the wait at once."""
    end, shown = time.monotonic() + seconds, 0
    while (left := math.ceil(end - time.monotonic())) > 0:
        if left != shown:
            shown = left
            progress.part(0, 0, f"Trying again in {left // 60}:{left % 60:02}")
        progress.check()
        time.sleep(_TICK_SECONDS)


def _write_table_and_credit(entry: CatalogEntry, folder: Path) -> None:
    labels = entry.labels
    if entry.label_information is not None:
        rows = csv.DictReader((folder / entry.label_information).read_text("utf-8").splitlines())
        labels = tuple(
            Label(int(row["Label Number"]), " ".join(row["Label Name"].split()), tissue=_TISSUES.get(row["Class"]))
            for row in rows
        )
    if not (folder / TABLE_NAME).exists() or _is_as_first_released(folder / TABLE_NAME, labels):
        write_label_table(LabelTable(map(entry.described, labels)), folder / TABLE_NAME)
    if not (folder / CREDIT_NAME).exists():
        with atomic_path(folder / CREDIT_NAME) as temporary:
            temporary.write_text(entry.terms + "\n", "utf-8")


def _is_as_first_released(path: Path, labels: tuple[Label, ...]) -> bool:
    """Tell whether a table is the catalog's without groups and terminology. One that its user changed is not."""
    try:
        rows = read_csv(path, progress=Progress())
    except InputError:
        return False
    cells = [{column: cell for column, cell in row.items() if cell != "n/a"} for row in rows]
    return cells == [label_cells(label) for label in LabelTable(labels)]
