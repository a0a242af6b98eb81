"""Safe writing: files and stores appear whole or not at all, and each has one writer."""

import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from phasebalance.errors import InputError, StudyWarning


@contextmanager
def replacing(path: Path, folder: Path | None = None, durable: bool = True) -> Iterator[Path]:
    """A temporary name, in `folder` or beside `path`, that takes `path`'s place on success."""
    temporary = (folder or path.parent) / f".{os.urandom(6).hex()}.tmp"
    try:
        yield temporary
        if durable:
            flush(temporary)
        move(temporary, path)
    finally:
        remove(temporary)


def flush(path: Path) -> None:
    """Wait until a file, or every file in a folder, is on the disk."""
    if path.is_dir():
        for inner in path.iterdir():
            flush(inner)
        return
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def move(source: Path, path: Path) -> None:
    """A folder cannot take another's place in one step, so the old one is set aside first."""
    if not (source.is_dir() and path.exists()):
        source.replace(path)
        return
    aside = _aside(path)
    remove(aside)
    path.replace(aside)
    source.replace(path)
    remove(aside)


def recover(path: Path) -> None:
    """Put back what a `move` had set aside when it was killed."""
    aside = _aside(path)
    if aside.exists() and not path.exists():
        aside.replace(path)
    remove(aside)


def _aside(path: Path) -> Path:
    return path.with_name(f".{path.name}.replaced")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    """Make the folder of an output, or say why the output cannot go there."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file to write")
    make_folder_of(path)


def make_folder_of(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder of {path}: {error.strerror}") from None


def lock_failure(path: Path) -> OSError | None:
    """Why a readable file cannot be locked: a BlockingIOError if a writer has it."""
    if sys.platform == "win32":
        return None
    import fcntl

    with suppress(OSError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error
    return None


def _has_locks(path: Path) -> bool:
    path.touch()
    failure = lock_failure(path)
    return failure is None or isinstance(failure, BlockingIOError)


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """A run's sole right to an output.

    The system frees the lock when its holder dies, so a leftover file does not block.
    """
    path = out.with_name(out.name + ".lock")
    lock = FileLock(path, timeout=0)
    try:
        if _has_locks(path):
            lock.acquire()
        else:
            message = (
                f"the file system of {out} has no locks, so nothing stops a second run from "
                "writing it too; start only one"
            )
            warnings.warn(message, StudyWarning, stacklevel=5)
    except Timeout:
        raise InputError(
            f"another run is writing {out}; wait for it, or choose another output"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
