"""A dask cluster to run on: our own on loopback, or the user's."""

import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from phasebalance.errors import InputError

_RESTARTS = 8  # beyond one for each worker
_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # Or glibc hands each chunk's memory back, and the next one pays for its pages again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}


class Cluster(NamedTuple):
    client: Any
    tend: Callable[[], None] = lambda: None  # called often while chunks run


class _Workers:
    """Plain child processes, since dask's own would import the user's script again."""

    def __init__(self, address: str, count: int) -> None:
        self._address, self._restarts = address, count + _RESTARTS
        self._processes = [self._start() for _ in range(count)]

    def _start(self) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                "phasebalance.sweep.worker",
                self._address,
                str(os.getpid()),
            ],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env=os.environ | _WORKER_ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for us to handle
        )

    def tend(self) -> None:
        for i, process in enumerate(self._processes):
            if process.poll() is not None:
                self._restarts -= 1
                if self._restarts < 0:
                    raise ChildProcessError(
                        "the workers keep dying; memory may be short for so many"
                    )
                self._processes[i] = self._start()

    def stop(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """We report what goes wrong ourselves, without dask's tracebacks."""
    import distributed  # noqa: F401  (it sets its loggers' levels on import)

    loggers = [
        logging.getLogger(f"distributed{n}") for n in ("", ".client", ".scheduler", ".worker")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def local_cluster(workers: int) -> Iterator[Cluster]:
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        scheduler = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(scheduler)
        processes = _Workers(scheduler.scheduler_address, workers)
        client = Client(scheduler, set_as_default=False)
        stack.callback(client.close)
        stack.callback(processes.stop)
        yield Cluster(client, processes.tend)


@contextmanager
def connected(address: str, tls: dict[str, str]) -> Iterator[Any]:
    """A client of the scheduler at `address`. What `tls` leaves out comes from dask's settings."""
    from distributed import Client, Security

    with _quiet_dask():
        try:
            security = Security(require_encryption=True, **tls) if tls else None
            client = Client(address, security=security, set_as_default=False, timeout=10)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"cannot connect to the scheduler at {address} ({error}); check that it runs, "
                "and for tls:// give --tls-ca-file, --tls-cert and --tls-key"
            ) from None
        try:
            yield client
        finally:
            # A client that has lost its scheduler would wait for it.
            if client.status == "running":
                client.close()
