"""One command in a PythonSlicer child, with a scratch folder that ends with it.

Python's threads starve under Slicer's Qt binding, so the child is driven by a QProcess. PythonSlicer is a launcher
whose death leaves Python running, so the child is stopped by closing its standard input.
"""

from __future__ import annotations

import base64
import contextlib
import json
import logging
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import qt
import slicer

from MultiAtlasSegLib.cli.exits import DONE, QUALITY_FAILED, REFUSED
from MultiAtlasSegLib.core.errors import Cancelled, InputError, MultiAtlasSegError
from MultiAtlasSegSlicer.child.kernels import kernels_folder
from MultiAtlasSegSlicer.locate import library_parent

_LAUNCHER = Path(__file__).resolve().parent / "child" / "launch.py"
# On Windows, the PythonSlicer of Slicer 5.10 garbles arguments that are not ASCII. So all travel as one that is.
_UNPACK = (
    "import base64,json,runpy,sys;sys.argv=json.loads(base64.urlsafe_b64decode(sys.argv[1]));"
    "runpy.run_path(sys.argv[0],run_name='__main__')"
)
_STOP_MILLISECONDS = 1900  # the child gives itself 1.5 s
_POLL_MILLISECONDS = 50
_STRAY_LINES_SHOWN = 12


@dataclass(frozen=True)
class Message:
    """`kind` is progress, note, warning, output or error. `fraction` is how much of the job is done."""

    kind: str
    text: str
    fraction: float = 0.0


class Job:
    """Work under way. Once it is `done`, it has a `value` or an `error`. Closing the scene or Slicer cancels it."""

    def __init__(self) -> None:
        Path(slicer.app.temporaryPath).mkdir(parents=True, exist_ok=True)
        self.scratch = Path(tempfile.mkdtemp(prefix="MultiAtlasSeg-", dir=slicer.app.temporaryPath))
        self.messages: list[Message] = []
        self.done = False
        self.exit_code: int | None = None
        self.value: Any = None
        self.error: Exception | None = None
        self._cancelled = False
        self._listeners: list[Callable[[Message], None]] = []
        self._followers: list[Callable[[Job], None]] = []
        self._node_names: dict[str, str] = {}
        self._unread = b""
        self._stray: list[str] = []

    @classmethod
    @contextlib.contextmanager
    def preparing(cls) -> Iterator[Job]:
        """Yield a job to write inputs for and start. If that fails, its scratch folder goes."""
        job = cls()
        try:
            yield job
        except BaseException:
            shutil.rmtree(job.scratch, ignore_errors=True)
            raise

    def input_file(self, name: str, node_name: str) -> Path:
        """Return a path to write a node to. Messages about that file will name the node."""
        self._node_names[str(self.scratch / name)] = self._node_names[name] = f"'{node_name}'"
        return self.scratch / name

    def start(self, arguments: Sequence[str | Path], collect: Callable[[], Any] = lambda: None) -> Job:
        """Run a command of the command line, or a chore. `collect` makes the job's value from its files."""
        python = shutil.which("PythonSlicer")
        if python is None:
            raise MultiAtlasSegError("PythonSlicer is not on the PATH. Start Slicer by its own launcher.")
        self._collect = collect
        self._process = qt.QProcess()
        self._process.connect("readyReadStandardOutput()", self._read)
        self._process.connect("readyReadStandardError()", self._read)
        self._process.connect("finished(int,QProcess::ExitStatus)", self._finish)
        places = (_LAUNCHER, library_parent(), kernels_folder(), self.scratch)
        packed = base64.urlsafe_b64encode(json.dumps([str(part) for part in (*places, *arguments)]).encode())
        self._process.start(python, ["-P", "-c", _UNPACK, packed.decode()])
        if not self._process.waitForStarted():
            raise MultiAtlasSegError(f"{python} did not start: {self._process.errorString()}.")
        self._scene = slicer.mrmlScene
        self._scene_observer = self._scene.AddObserver(slicer.vtkMRMLScene.StartCloseEvent, lambda *_: self.stop())
        slicer.app.connect("aboutToQuit()", self.stop)
        return self

    def listen(self, listener: Callable[[Message], None]) -> None:
        """Hear every message, the earlier ones included."""
        self._listeners.append(listener)
        for message in self.messages:
            listener(message)

    def then(self, follower: Callable[[Job], None]) -> None:
        """Call `follower` with this job once it is done, however it ends."""
        if self.done:
            follower(self)
        else:
            self._followers.append(follower)

    def note(self, text: str) -> None:
        self._send(Message("note", text))

    def warn(self, text: str) -> None:
        self._send(Message("warning", text))

    def cancel(self) -> None:
        """Ask the child to stop, and return at once. From now on the job changes no node."""
        if self.done or self._cancelled:
            return
        self._cancelled = True
        self._process.closeWriteChannel()
        self._deadline = qt.QTimer()
        self._deadline.connect("timeout()", self._kill)
        self._deadline.start(_STOP_MILLISECONDS)

    def stop(self) -> None:
        """Cancel, and return when the child and the scratch folder are gone."""
        self.cancel()
        if self.exit_code is None and not self._process.waitForFinished(_STOP_MILLISECONDS):
            self._kill()

    def wait(self) -> Any:
        """Return the job's value or raise its error. Slicer keeps drawing and answering meanwhile."""
        try:
            while not self.done:
                self._process.waitForFinished(_POLL_MILLISECONDS)
                slicer.app.processEvents()
        except BaseException:
            self.stop()
            raise
        if self.error is not None:
            raise self.error
        return self.value

    def _kill(self) -> None:
        if self.exit_code is None:
            self._process.kill()
            self._process.waitForFinished(_STOP_MILLISECONDS)

    def _read(self) -> None:
        self._stray += bytes(self._process.readAllStandardError().data()).decode(errors="replace").splitlines()
        *lines, self._unread = (self._unread + bytes(self._process.readAllStandardOutput().data())).split(b"\n")
        for line in lines:
            try:
                event = json.loads(line)
                message = Message(
                    event["event"], self._with_node_names(event["text"]), float(event.get("fraction") or 0)
                )
            except (ValueError, KeyError, TypeError):
                self._stray.append(line.decode(errors="replace"))
            else:
                self._send(message)

    def _with_node_names(self, text: str) -> str:
        files = "|".join(map(re.escape, self._node_names))
        return re.sub(rf"(?<!\S)(?:{files})(?!\w)", lambda found: self._node_names[found[0]], text) if files else text

    def _send(self, message: Message) -> None:
        if message.kind != "progress":
            self.messages.append(message)
            logging.log(logging.WARNING if message.kind == "warning" else logging.DEBUG, message.text)
        for listener in self._listeners:
            listener(message)

    def _finish(self) -> None:
        crashed = self._process.exitStatus() != qt.QProcess.NormalExit
        self.exit_code = -1 if crashed else self._process.exitCode()
        self._scene.RemoveObserver(self._scene_observer)
        slicer.app.disconnect("aboutToQuit()", self.stop)
        try:
            self._read()
            self._raise_failure()
            self.value = self._collect()
        except Exception as error:
            self.error = error
        finally:
            shutil.rmtree(self.scratch, ignore_errors=True)
            self.done = True
        if self._cancelled:
            self._deadline.stop()
            self._deadline.deleteLater()
        for follower in self._followers:
            follower(self)
        self._process.deleteLater()

    def _raise_failure(self) -> None:
        if self._cancelled:
            raise Cancelled("cancelled")
        if self._stray:
            logging.debug("\n".join(self._stray))
        if self.exit_code in (DONE, QUALITY_FAILED):
            return
        said = "\n".join(message.text for message in self.messages if message.kind == "error")
        last_words = "\n".join(self._stray[-_STRAY_LINES_SHOWN:])
        if self.exit_code == REFUSED and (said or last_words):
            raise InputError(said or last_words)
        raise MultiAtlasSegError(
            said
            or f"the worker ended early (exit code {self.exit_code}). Memory may have run out.\n{last_words}".strip()
        )
