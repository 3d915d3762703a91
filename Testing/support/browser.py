"""Headless Chromium, driven through its debugging pipe. It opens no port and can resolve no host."""

import base64
import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
]
# Chromium wants its pipe on descriptors 3 and 4.
LAUNCHER = "import os, sys; os.dup2(0, 3); os.dup2(1, 4); os.dup2(2, 1); os.execv(sys.argv[1], sys.argv[1:])"


def find_chromium():
    names = ("chromium", "chromium-browser", "google-chrome") if os.name == "posix" else ()
    return next(filter(None, map(shutil.which, names)), None)


@contextlib.contextmanager
def start_browser(profile):
    unprotected = ["--no-sandbox"] if os.geteuid() == 0 else []  # it does not start as root otherwise
    command = [sys.executable, "-c", LAUNCHER, find_chromium(), *FLAGS, *unprotected, f"--user-data-dir={profile}"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield Browser(process)
        finally:
            os.killpg(process.pid, signal.SIGKILL)


class Browser:
    """One tab. `events` holds what the browser has said since the page was opened."""

    def __init__(self, process):
        self._process, self._received, self._calls, self._session = process, b"", 0, {}
        self.events = []
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Network", "Runtime", "Log"):
            self._call(f"{domain}.enable")

    def open(self, path):
        self.events = []
        self._call("Page.navigate", url=path.as_uri())
        while not (self._said("Page.loadEventFired") and self.evaluate("location.href") == path.as_uri()):
            self.events.append(self._next())

    def evaluate(self, expression):
        answer = self._call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        return self.evaluate(f"Array.from(document.querySelectorAll({json.dumps(selector)}), e => e.textContent)")

    def click(self, selector):
        self.evaluate(f"document.querySelector({json.dumps(selector)}).click()")

    def press(self, *keys, held=False, control=False):
        """Press keys as a keyboard does. They are named as in `KeyboardEvent.key`."""
        for key in keys:
            self._call("Input.dispatchKeyEvent", type="keyDown", key=key, autoRepeat=held, modifiers=2 * control)
            self._call("Input.dispatchKeyEvent", type="keyUp", key=key)

    def wait_for(self, expression):
        """Wait until an expression is true in the page."""
        deadline = time.monotonic() + 60
        while not self.evaluate(expression):
            assert time.monotonic() < deadline, expression
            time.sleep(0.02)

    def download(self, key, folder):
        """Press a key that starts a download, and return the file."""
        self._call("Page.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
        self.events = [event for event in self.events if not event.get("method", "").startswith("Page.download")]
        self.press(key)
        while not any(step["state"] == "completed" for step in self._said("Page.downloadProgress")):
            self.events.append(self._next())
        return folder / self._said("Page.downloadWillBegin")[0]["suggestedFilename"]

    def requests(self):
        """Every address that the page asked for, other than its own embedded data."""
        addresses = (event["request"]["url"] for event in self._said("Network.requestWillBeSent"))
        return [address for address in addresses if not address.startswith("data:")]

    def complaints(self):
        """Script errors, dialogs, and what the browser logged, such as a blocked load or a malformed drawing."""
        return self._said("Runtime.exceptionThrown", "Page.javascriptDialogOpening", "Log.entryAdded")

    def screenshot(self, path, width=1280, height=1600):
        self._call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        path.write_bytes(base64.b64decode(self._call("Page.captureScreenshot")["data"]))

    def _said(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def _call(self, method, **params):
        self._calls += 1
        message = {"id": self._calls, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._next()).get("id") != self._calls:
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    def _next(self):
        while b"\0" not in self._received:
            more = self._process.stdout.read1(1 << 20)
            assert more, "the browser has quit"
            self._received += more
        message, _, self._received = self._received.partition(b"\0")
        return json.loads(message)
