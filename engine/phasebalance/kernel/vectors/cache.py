"""Keeps the kernel's machine code on the disk, with a file for each form of each entry point.

numba's own cache misses an edit to a callee, and would run damaged code. Here a file's name says
all that its code depends on, and a checksum is tested before anything is loaded.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from filelock import FileLock, Timeout
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from platformdirs import user_cache_path

_LONGEST_WAIT = 30  # seconds; a process that compiles for longer may have been stopped
_CHECKSUM_BYTES = 32


def cache_folder() -> Path:
    """A folder for this text of the kernel, and these compilers."""
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    digest = hashlib.sha256(repr(versions).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return _cache_root() / f"kernel-{digest.hexdigest()[:16]}"


def _cache_root() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen).expanduser()
    if not (usual := user_cache_path("phasebalance")).is_absolute():
        raise FileNotFoundError("there is no home directory")
    return usual


class CachedCode(NullCache):
    """The file of one function and signature, in the shape that numba asks of a cache."""

    def __init__(self, function: Callable[..., Any], signature: tuple[Any, ...]) -> None:
        processor = cpu_target.target_context.codegen().magic_tuple()
        key = repr((function.__module__, function.__qualname__, signature, processor))
        self._path = cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None if the file is missing or damaged."""
        try:
            data = self._path.read_bytes()
        except OSError:
            return None
        checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if checksum != self._checksum(code):
            return None
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """The file appears whole or not at all, so that readers need no lock."""
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        code = dumps(compiled._reduce())
        draft = self._path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):  # the folder is read-only, or full
            try:
                draft.write_bytes(self._checksum(code) + code)
                draft.replace(self._path)
            finally:
                draft.unlink(missing_ok=True)

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + code).digest()

    @contextmanager
    def one_at_a_time(self) -> Iterator[None]:
        """Lets one process compile what many lack. The lock only saves work, and so may fail."""
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                if not self._path.exists():
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(_acquire(FileLock(self._path.with_suffix(".lock"))))
            yield


def _acquire(lock: Any) -> Any:
    try:
        return lock.acquire(timeout=0)
    except Timeout:
        print(
            f"phasebalance: waiting up to {_LONGEST_WAIT} s for another process to compile",
            file=sys.stderr,
        )
        return lock.acquire(timeout=_LONGEST_WAIT)
