"""The checks that every input file passes first, and the wording of the system's refusals."""

import errno
import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError, OutputError
from MultiAtlasSegLib.core.progress import Progress

_DISK_FULL = (errno.ENOSPC, getattr(errno, "EDQUOT", errno.ENOSPC))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors about an input into the library's."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(_why_missing(path)) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}. Check the file's permissions.") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Close other programs, or crop or downsample it.") from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors about an output into the library's."""
    try:
        yield
    except OSError as error:
        if error.errno in _DISK_FULL:
            raise OutputError(f"{path} cannot be written: the disk is full. Free some space and run again.") from None
        raise OutputError(
            f"{path} cannot be written: {error.strerror or error}. "
            "Check its permissions, close any program that has it open, or choose another place."
        ) from None


def warn(progress: Progress | None, text: str) -> None:
    """Warn through `progress`, or through Python's warnings where the caller gave none."""
    if progress is None:
        warnings.warn(text, stacklevel=3)
    else:
        progress.warn(text)


def warning_progress() -> Progress:
    """Return a progress whose warnings are Python's, for a caller who gave none."""
    return Progress(lambda event: warnings.warn(event.text, stacklevel=2) if event.kind == "warning" else None)


def check_input_file(path: Path) -> None:
    """Refuse what is missing, unreadable, empty, no plain file, or a version-control pointer to the real file."""
    with reading(path):
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            raise InputError(f"{path} is {'a folder' if stat.S_ISDIR(mode) else 'not a plain file'}. Give a file.")
        with path.open("rb") as file:
            start = file.read(256)
    if not start:
        raise InputError(f"{path} is empty (0 bytes). Copy or download it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the file itself. Fetch it with 'git lfs pull'.")
    if start.lstrip(b"./").startswith((b"annex/objects/", b"git/annex/objects/")):
        raise InputError(_annexed(path))


def _annexed(path: Path) -> str:
    return f"{path} is a git-annex pointer, not the file itself. Fetch it with 'git annex get' or 'datalad get'."


def _why_missing(path: Path) -> str:
    if not path.is_symlink():
        return f"{path} does not exist. Check the path."
    target = os.readlink(path)
    if "annex/objects" in target.replace("\\", "/"):
        return _annexed(path)
    return f"{path} is a link to {target}, which does not exist. Mend the link."
