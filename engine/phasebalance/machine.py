"""The processors and the memory that this process may use, also within a container's limits."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")
_BYTES_A_WORKER = 3 * 10**8  # its libraries, and a chunk

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def cores() -> int:
    """The cores that this process may use."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period]:
                limits.append(ceil(quota / period))
    return min(limits)


def memory() -> int:
    """The bytes that this process and its children may use in all."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.limit_in_bytes")
    return min(limits)


def free_memory() -> int:
    import psutil

    unused = memory() - psutil.Process().memory_info().rss
    return max(0, min(psutil.virtual_memory().available, unused))


def default_workers(further_bytes: int = 0) -> int:
    """One for each core, as far as the memory holds them beside this process."""
    return max(1, min(cores(), memory() // (_BYTES_A_WORKER + further_bytes) - 1))


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of Linux's cgroups, version 1 or 2, from our own up. Each may set a limit."""
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, own = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = _ALL_GROUPS / controller if controllers else _ALL_GROUPS
            path = Path(own.lstrip("/"))
            yield from (root / folder for folder in (path, *path.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """Those in some of a group's files. No limit is written as max, or as -1."""
    words = (word for name in names for word in _text(group / name).split())
    return [int(word) for word in words if word.isdigit() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def keep_freed_memory() -> None:
    """Or glibc hands each chunk's memory back, and the next one pays for its pages again."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 2**25)
            mallopt(_M_TRIM_THRESHOLD, 2**27)
