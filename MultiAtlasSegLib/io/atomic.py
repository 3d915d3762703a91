"""Writes that a kill, a full disk or a second run cannot leave half done."""

import json
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError, OutputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.formats import StrPath, companion_files, image_suffix
from MultiAtlasSegLib.io.locks import file_lock, lock_if_free

_PARTIAL = ".multiatlasseg-partial-"
_LOCK = ".multiatlasseg-lock"
_STAGING = ".multiatlasseg-staging"
_PLAN = "plan.json"


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a hidden path with the same extension. What is written there takes `path`'s place if the block succeeds.

    Parent folders are made. A folder may be written too, if `path` does not exist yet.
    """
    path = Path(path)
    with writing(path):
        is_special = path.exists() and not (path.is_file() or path.is_dir())
    if is_special or path.as_posix().startswith(("/dev/std", "/dev/fd/")):  # a rename would destroy it
        raise OutputError(f"{path} cannot be written: it is a device or a pipe. Give a file's name.")
    stem = _PARTIAL + os.urandom(6).hex()
    partial = path.with_name(f"{stem}-new{image_suffix(path) or path.suffix}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        sweep_partial_files(path.parent)
        with file_lock(path.with_name(f"{stem}.lock")):
            try:
                yield partial
                _flush(partial)
                os.replace(partial, path)
            except OutputError as error:
                raise OutputError(str(error).replace(str(partial), str(path))) from None
            finally:
                _remove(partial)


def write_bytes(content: bytes, path: Path) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


@contextmanager
def holding_outputs(folder: Path, progress: Progress | None = None) -> Iterator[None]:
    """Keep other writers out of a result's folder, once what a killed one left there is whole again."""
    with writing(folder), file_lock(folder / _LOCK, progress):
        _finish(folder)
        sweep_partial_files(folder)
        yield


def sweep_partial_files(folder: Path) -> None:
    """Remove what killed writers left in a folder. A living writer holds a lock, and is left alone."""
    with suppress(OSError):
        names = [name for name in os.listdir(folder) if name.startswith(_PARTIAL)]
        for stem in {name[: len(_PARTIAL) + 12] for name in names}:
            with lock_if_free(folder / f"{stem}.lock") as abandoned:
                for name in names:
                    if abandoned and name.startswith(f"{stem}-"):
                        _remove(folder / name)


@contextmanager
def staged_outputs(
    folder: StrPath, *, owned: Iterable[str], marker: str = "run.json", progress: Progress | None = None
) -> Iterator[Path]:
    """Yield an empty folder. If the block succeeds, what it holds replaces the earlier result in `folder`.

    `owned` are the names that a result may have; other files are never touched. `marker` is the file that says that
    a result is whole; if it is JSON with a list `outputs`, only those names count as that result's. Runs that share
    a folder take turns.

    No system renames several files at once. So the new result is first made whole on disk, with a plan; then the old
    files leave, marker first, and the new ones arrive, marker last. A kill between two of these renames leaves part of
    one result without a marker, never a mixture, and the next run finishes the plan.
    """
    folder = Path(folder)
    staging = folder / _STAGING
    new = staging / "new"
    with writing(folder), _made_if_kept(folder), holding_outputs(folder, progress):
        try:
            new.mkdir(parents=True)
            yield new
            _flush(new)
            plan = _plan(folder, new, set(owned), marker)
            with _uninterrupted():
                with atomic_path(staging / _PLAN) as partial:
                    partial.write_text(json.dumps(plan), encoding="utf-8")
                _finish(folder)
        except OutputError as error:
            raise OutputError(str(error).replace(str(new), str(folder))) from None
        finally:
            if not (staging / _PLAN).exists():
                _remove(staging)


def check_output_folder(folder: StrPath, *, names: Iterable[str], inputs: Iterable[StrPath]) -> None:
    """Refuse a folder that cannot be written, or where writing `names` would replace an input. Nothing is left."""
    folder = Path(folder)
    targets = {key: name for name in names if (key := _identity(folder / name))}
    for given in map(Path, inputs if targets else ()):
        for file in (given, *companion_files(given)):
            real = Path(os.path.realpath(file))
            for key in map(_identity, (real, *real.parents)):
                if key in targets:
                    raise InputError(
                        f"writing {folder / targets[key]} would overwrite the input {given}. "
                        "Choose another output folder, or move that input."
                    )
    existing = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    if not os.path.isdir(existing):
        raise InputError(f"{folder} cannot be the output folder: {existing} is not a folder. Choose another.")
    stem = _PARTIAL + os.urandom(6).hex()
    probe = existing / f"{stem}-probe"
    try:
        with lock_if_free(existing / f"{stem}.lock"):
            try:
                missing = folder.absolute().relative_to(existing.absolute()).parts
                probe.joinpath(*(part for part in missing if part != "..")).mkdir(parents=True)
                (probe / stem).write_bytes(b"\0")
            finally:
                _remove(probe)
    except OSError as error:
        raise InputError(f"the output folder {folder} cannot be written: {error.strerror}. Choose another.") from None


def _identity(path: Path) -> tuple[int, int] | str | None:
    """What two names of one file share, whatever their letter case or links; None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))


def _plan(folder: Path, new: Path, owned: set[str], marker: str) -> dict[str, list[str]]:
    arriving, earlier = set(os.listdir(new)), _earlier_names(folder / marker, owned)
    for name in arriving:
        place = folder / name
        if place.is_dir() and (name not in earlier or not (new / name).is_dir()) and os.listdir(place):
            raise OutputError(f"{place} cannot be written: a folder of yours has that name. Move it away.")
    leaving = [name for name in arriving | earlier if os.path.lexists(folder / name)]
    return {
        "leaving": sorted(leaving, key=lambda name: (name != marker, name)),
        "arriving": sorted(arriving, key=lambda name: (name == marker, name)),
    }


def _earlier_names(marker: Path, owned: set[str]) -> set[str]:
    """Return the owned names that are the earlier result's. Any other is the user's own file, such as a brain mask."""
    if not marker.exists():
        return set()
    try:
        return owned.intersection(json.loads(marker.read_bytes())["outputs"])
    except (ValueError, KeyError, TypeError, RecursionError):
        return owned


def _finish(folder: Path) -> None:
    """Carry out the plan in a folder's staging area, if there is one, from wherever it was stopped. Then clear it."""
    staging = folder / _STAGING
    if (staging / _PLAN).exists():
        leaving, arriving = _read_plan(staging)
        old, new = staging / "old", staging / "new"
        moves = [(folder / name, old / name) for name in leaving if not os.path.lexists(old / name)]
        moves += [(new / name, folder / name) for name in arriving]
        done = []
        try:
            old.mkdir(exist_ok=True)
            for source, target in [move for move in moves if os.path.lexists(move[0])]:
                os.replace(source, target)
                done.append((source, target))
        except OSError:  # on Windows, a spreadsheet that has volumes.csv open
            for source, target in reversed(done):
                os.replace(target, source)
            if not old.exists() or not os.listdir(old):
                (staging / _PLAN).unlink()
            raise
        (staging / _PLAN).unlink()
    _remove(staging)


def _read_plan(staging: Path) -> tuple[list[str], list[str]]:
    """The folder may have come from anywhere, so a plan that reaches outside it is not followed."""
    with suppress(ValueError, KeyError, TypeError):
        plan = json.loads((staging / _PLAN).read_bytes())
        names = plan["leaving"] + plan["arriving"]
        if not staging.is_symlink() and all(name not in ("", "..") and Path(name).name == name for name in names):
            return plan["leaving"], plan["arriving"]
    raise OutputError(f"{staging}, left by an interrupted run, is damaged. Delete it and run again.")


@contextmanager
def _made_if_kept(folder: Path) -> Iterator[None]:
    """Make a folder and its parents, and remove those again if the block fails and leaves them empty."""
    missing = [place for place in (folder, *folder.parents) if not place.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for place in missing:
            with suppress(OSError):
                place.rmdir()
        raise


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and a scheduler's request to stop until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: handler
        for number in (signal.SIGINT, signal.SIGTERM)
        if (handler := signal.getsignal(number)) is not None
    }
    for number in handlers:
        signal.signal(number, lambda caught, _frame: received.append(caught))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in received:
            signal.raise_signal(caught)


def _flush(path: Path) -> None:
    """Bring the data to the disk before it is renamed. Network disks report that they are full only now."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with suppress(PermissionError), file.open("rb+") as opened:
                os.fsync(opened.fileno())


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
