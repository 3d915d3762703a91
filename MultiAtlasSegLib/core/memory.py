"""This process's memory: how much more it can take, and what becomes of what it frees."""

import contextlib
import os
import re
import sys
from pathlib import Path

# The numbers of M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, with their values in bytes.
_MALLOC_OPTIONS = {-1: 256 << 20, -2: 64 << 20, -3: 32 << 20}


def reuse_freed_memory() -> None:
    """Let glibc keep freed volumes for the next ones. Fetching fresh pages for each takes a tenth of a run.

    It holds for the whole process, so only the command line asks for it.
    """
    if sys.platform == "linux":
        import ctypes

        with contextlib.suppress(OSError, AttributeError):
            for option, value in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, value)


def available_bytes() -> int | None:
    """Return the least of what the machine, a container or job, and `ulimit` leave; None where nothing is known."""
    if sys.platform == "win32":
        return _windows_bytes()
    if sys.platform == "linux":
        limits = (_kilobytes("/proc/meminfo", "MemAvailable"), _address_space_bytes(), *_control_group_bytes())
        return min((limit for limit in limits if limit is not None), default=None)
    with contextlib.suppress(OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")  # macOS frees or compresses the rest on demand
    return None


def _kilobytes(path: str, name: str) -> int | None:
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{name}:\s+(\d+) kB", Path(path).read_text(errors="replace"), re.MULTILINE):
            return 1024 * int(found[1])
    return None


def _address_space_bytes() -> int | None:
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit - (_kilobytes("/proc/self/status", "VmSize") or 0)


def _control_group_bytes() -> list[int]:
    """Return the limits of this process's control groups and their parents, less what it holds already."""
    limits, own = [], _kilobytes("/proc/self/status", "RssAnon") or 0
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers:
                continue
            root = Path("/sys/fs/cgroup", controllers)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):
                    limit = (root / folder / ("memory.limit_in_bytes" if controllers else "memory.max")).read_text()
                    limits.append(int(limit) - own)
    return limits


def _windows_bytes() -> int | None:
    import ctypes

    # MEMORYSTATUSEX: its size and the load share the first eight bytes; then come total and available physical memory,
    # and total and available memory with the page file.
    status = (ctypes.c_uint64 * 8)(64)
    return int(status[4]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else None  # type: ignore[attr-defined]
