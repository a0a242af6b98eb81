"""What to tell the user when a worker is unfit, or a chunk fails or does not come."""

from pathlib import Path

from phasebalance.errors import InputError
from phasebalance.storage.chunks import Chunk

_GO_ON = "Finished members are saved; run the same command again to resume."


class RunError(ChildProcessError, InputError):
    """A run stopped on its way, and can be resumed."""

    @property
    def reason(self) -> str:
        """The message without its remedy, for work that cannot be resumed."""
        return str(self).removesuffix(f". {_GO_ON}")


def stopped(why: str) -> RunError:
    return RunError(f"{why}. {_GO_ON}")


def chunk_name(chunk: Chunk) -> str:
    return f"the chunk of members {chunk.start:,} to {chunk.stop - 1:,}"


def failure(work: str, error: BaseException, worker: str | None = None) -> RunError:
    """Which work failed, where and why, and what to change."""
    place = f" on worker {worker}" if worker else ""
    return stopped(f"{work} failed{place}: {_cause_and_remedy(error)}")


def _cause_and_remedy(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error).rstrip(".")
    cause = f"{type(error).__name__}: {error!s:.300}".removesuffix(": ")
    if isinstance(error, MemoryError):
        return (
            f"it ran out of memory ({cause}); use fewer workers or threads, give each more "
            "memory, or record fewer times"
        )
    if isinstance(error, ImportError):
        return f"a package is missing ({cause}); install phasebalance on every worker"
    if isinstance(error, OSError):
        return f"the system refused it ({cause}); check that machine's disk and its limits"
    return (
        f"{cause}; restart or retire that worker, or run without the cluster; if it fails there "
        "too, the fault is in phasebalance"
    )


def killed(work: str, last_worker: str) -> RunError:
    return stopped(
        f"{work} was on several workers as they died, the last at {last_worker}; "
        "most often memory is short: use fewer workers or threads, give each more memory, or "
        "record fewer times"
    )


def refusal(worker: str, theirs: object, ours: str) -> InputError:
    return InputError(
        f"worker {worker} is refused: its engine is {theirs}, and this one is {ours}; "
        "install the same phasebalance on every worker and restart them, or retire that one"
    )


def unseen_folder(worker: str, marker: Path) -> InputError:
    return InputError(
        f"worker {worker} cannot see or write {marker.parent}, and workers write a zarr store "
        "themselves; put the output on a file system that all of them mount at the same path, "
        "or end its name in .nc, which this process writes"
    )
