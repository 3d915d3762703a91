"""The command line in a process of its own, under real faults: a small disk, no right to write, a cap on memory."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

import pytest

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the fault is injected with Linux's own means")

_PROJECT = Path(__file__).resolve().parents[2]
_PR_CAPBSET_DROP, _CAP_DAC_OVERRIDE = 24, 1
_OWN_MOUNTS = ["unshare", "--map-root-user", "--mount"]


def contents(folder):
    """Every file below a folder, hidden ones too, by its relative name."""
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def start(*arguments, prefix=(), cache=None, environment=None, **options):
    """Start `multiatlasseg` with these arguments."""
    variables = os.environ | {"PYTHONPATH": str(_PROJECT)} | (environment or {})
    if cache is not None:
        variables["MULTIATLASSEG_CACHE"] = str(cache)
    command = [*prefix, sys.executable, "-m", "MultiAtlasSegLib", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8", "errors": "replace"}
    return subprocess.Popen(list(map(str, command)), env=variables, **pipes, **options)


def finish(process):
    """Return a process's exit code and standard error, which must hold no traceback."""
    errors = process.communicate()[1]
    assert "Traceback" not in errors, errors
    return process.returncode, errors


def obey_permissions():
    """For `preexec_fn`: make file permissions hold for root too."""
    if os.geteuid() == 0 and ctypes.CDLL(None).prctl(_PR_CAPBSET_DROP, _CAP_DAC_OVERRIDE, 0, 0, 0) != 0:
        raise OSError("root cannot give up its right to write everywhere")


def limited(*, memory_bytes, cpu_seconds):
    """Return a `preexec_fn` under which the system refuses more memory, and kills a process that computes longer."""
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (memory_bytes, memory_bytes))
        resource.setrlimit(resource.RLIMIT_CPU, (cpu_seconds, cpu_seconds))

    return limit


def on_small_disk(folder, *, free_bytes):
    """Return a `prefix` that runs a command with `folder`, and what it holds, on a disk with this little room left.

    The disk is private to the command, and is copied back afterwards. Where the system allows no private mounts,
    each file is limited to that size instead, which fails a write in the same place.
    """
    try:
        subprocess.run([*_OWN_MOUNTS, "mount", "-t", "tmpfs", "tmpfs", folder], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return ["prlimit", f"--fsize={free_bytes}"]
    page = os.sysconf("SC_PAGESIZE")
    size = free_bytes + sum(-(-len(content) // page) * page for content in contents(folder).values())
    script = """
        folder=$1; size=$2; shift 2
        mv "$folder" "$folder.before" && mkdir "$folder" && mount -t tmpfs -o size=$size tmpfs "$folder" || exit 99
        cp -a "$folder.before/." "$folder" || exit 99
        "$@"; code=$?
        cp -a "$folder" "$folder.after" && umount "$folder" && rmdir "$folder" || exit 99
        mv "$folder.after" "$folder" && exit $code
    """
    return [*_OWN_MOUNTS, "sh", "-c", script, "sh", folder, size]
