"""Locks between processes, and between threads. The system releases one when its process dies."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.formats import StrPath

_POLL_SECONDS = 0.05
_PATIENCE_SECONDS = 2.0
_HELD_BY_ANOTHER = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK)


@contextmanager
def file_lock(path: StrPath, progress: Progress | None = None) -> Iterator[None]:
    """Hold the lock that the file `path` stands for, waiting for whoever has it. The file exists only meanwhile.

    It is not re-entrant. On a file system without locks, as some clusters have, it excludes nobody.
    """
    path, progress = Path(path), progress or Progress()
    tell_at: float | None = time.monotonic() + _PATIENCE_SECONDS
    while True:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = _acquire(path)
        if descriptor is not None:
            break
        progress.check()
        if tell_at is not None and time.monotonic() > tell_at:
            progress.note(f"Waiting for another run that is working in {path.parent}.")
            tell_at = None
        time.sleep(_POLL_SECONDS)
    try:
        yield
    finally:
        _release(path, descriptor)


@contextmanager
def lock_if_free(path: Path) -> Iterator[bool]:
    """Take a lock only if nobody holds it, and yield whether that succeeded."""
    descriptor = _acquire(path)
    try:
        yield descriptor is not None
    finally:
        if descriptor is not None:
            _release(path, descriptor)


def _acquire(path: Path) -> int | None:
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:
        if not path.exists() or not os.access(path.parent, os.W_OK):
            raise
        descriptor = os.open(path, os.O_RDONLY)  # another user's lock, in a shared folder
    # The last holder removes the file, so the one that we locked may no longer be the one under that name.
    with suppress(FileNotFoundError):
        if _lock(descriptor) and os.path.samestat(os.fstat(descriptor), os.stat(path)):
            return descriptor
    os.close(descriptor)
    return None


def _lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _HELD_BY_ANOTHER
    return True


def _release(path: Path, descriptor: int) -> None:
    # Windows removes no file that anybody has open; elsewhere the name must go while the lock is still held.
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
