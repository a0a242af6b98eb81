"""A dask cluster to run on: our own on loopback, or the user's.

Run as a program, this is one of our own workers. It ends when the process that started it does.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import psutil

from phasebalance import machine
from phasebalance.errors import InputError
from phasebalance.machine import can_fork, keep_freed_memory
from phasebalance.sweep import task

_RESTARTS = 8  # beyond one for each worker
_CONNECT_SECONDS = 10
_LEAST_BYTES_A_WORKER = 10**8
_WORKER_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1"}


def _follow(parent: int) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    os._exit(0)


def _local_security() -> Any:
    """dask's TLS settings if they cover a whole cluster. A client's alone are for another one."""
    from distributed import Security

    certificates = [f"tls_{role}_cert" for role in ("client", "scheduler", "worker")]
    configured = Security()
    if configured.require_encryption and all(getattr(configured, name) for name in certificates):
        return configured
    return Security(require_encryption=False, tls_ca_file=None, **dict.fromkeys(certificates))


async def _serve(scheduler: str) -> None:
    import dask
    from distributed import Worker

    import phasebalance.sweep.task  # noqa: F401  (or the first chunk would stall the event loop)

    dask.config.set({"distributed.worker.profile.enabled": False})
    local: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local["security"] = _local_security()
    async with Worker(scheduler, nthreads=1, memory_limit=0, silence_logs=50, **local) as worker:
        await worker.finished()


def _settle_in(parent: int) -> None:
    threading.Thread(target=_follow, args=[parent], daemon=True).start()
    keep_freed_memory()


def _serve_forked(parent: int, address_pipe: Any) -> None:
    """Be a worker in a fork, which has the modules and the kernel of its parent at once."""
    gc.freeze()  # the parent's garbage is for the parent to finalise
    os.setsid()  # Ctrl-C is for the parent to handle
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    _settle_in(parent)
    asyncio.run(_serve(address_pipe.recv()))


class Cluster(NamedTuple):
    client: Any
    tend: Callable[[], None] = lambda: None  # called often while chunks run
    own_workers: int = 0  # that we have started; a user's may be anywhere, and may grow


def _python_path() -> str:
    """Python's imports pass over an entry that is no string, such as a Path. So do the workers."""
    return os.pathsep.join(entry for entry in sys.path if isinstance(entry, str))


def _require_memory_for(workers: int) -> None:
    memory = machine.memory()
    if workers * _LEAST_BYTES_A_WORKER > memory:
        raise InputError(
            f"{workers:,} workers cannot fit this machine's {memory / 1e9:.3g} GB of memory; "
            "give no more workers than it has cores"
        )


class _Fork:
    """A worker that starts in no time. It waits to be told the scheduler's address."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("fork")
        theirs, self.address_pipe = context.Pipe(duplex=False)
        self._process = context.Process(target=_serve_forked, args=(os.getpid(), theirs))
        self._process.start()
        theirs.close()

    def poll(self) -> int | None:
        return self._process.exitcode

    def kill(self) -> None:
        self._process.kill()

    def wait(self) -> None:
        self._process.join()


class _Workers:
    """Plain child processes, since dask's own would import the user's script again."""

    def __init__(self, count: int) -> None:
        """Fork them before the scheduler starts, as that brings threads."""
        self._count = count
        self._restarts = count + _RESTARTS
        self._forks = [_Fork() for _ in range(count)] if can_fork() else []
        self._processes: list[_Fork | subprocess.Popen[bytes]] = [*self._forks]

    def join(self, address: str) -> None:
        self._address = address
        for fork in self._forks:
            with fork.address_pipe, suppress(BrokenPipeError):  # `tend` replaces a dead one
                fork.address_pipe.send(address)
        while len(self._processes) < self._count:
            self._processes.append(self._start())

    def _start(self) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                "phasebalance.sweep.cluster",
                self._address,
                str(os.getpid()),
            ],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env=os.environ | _WORKER_ENVIRONMENT | {"PYTHONPATH": _python_path()},
            start_new_session=True,  # Ctrl-C is for us to handle
        )

    def tend(self) -> None:
        for place, process in enumerate(self._processes):
            exit_code = process.poll()
            if exit_code is not None:
                self._restarts -= 1
                if self._restarts < 0:
                    raise task.stopped(
                        f"the workers keep dying, the last with exit code {exit_code}; "
                        "memory may be short: use fewer workers, or record fewer times"
                    )
                self._processes[place] = self._start()

    def stop(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """We report what goes wrong ourselves, without dask's tracebacks."""
    import distributed  # noqa: F401  (it sets its loggers' levels on import)

    loggers = [
        logging.getLogger(f"distributed{part}") for part in ("", ".client", ".scheduler", ".worker")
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

    _require_memory_for(workers)
    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        processes = _Workers(workers)
        stack.callback(processes.stop)
        security = _local_security()
        scheduler = LocalCluster(
            n_workers=0,
            protocol="tls://" if security.require_encryption else "tcp://",
            security=security,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(scheduler)
        processes.join(scheduler.scheduler_address)
        client = Client(scheduler, security=security, set_as_default=False)
        stack.callback(client.close)
        stack.callback(processes.stop)  # first, or closing would wait for them
        yield Cluster(client, processes.tend, own_workers=workers)


def _has_tls(security: Any) -> bool:
    return security.get_connection_args("client")["ssl_context"] is not None


@contextmanager
def connected(address: str, tls: dict[str, str]) -> Iterator[Any]:
    """A client of the scheduler at `address`. What `tls` leaves out comes from dask's settings."""
    from distributed import Client, Security

    with _quiet_dask():
        try:
            security = Security(require_encryption=True, **tls) if tls else None
            # A client that fails on this would hold up the exit for 20 s, and print a traceback.
            if address.startswith("tls://") and not _has_tls(security or Security()):
                raise ValueError("no certificates are set")
            client = Client(
                address, security=security, set_as_default=False, timeout=_CONNECT_SECONDS
            )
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


# A fork inherits dask's state, but none of its threads.
_inherited_distributed = False


def can_start_workers() -> bool:
    """Whether this process may have workers. One in a `multiprocessing.Pool` may not."""
    return not (_inherited_distributed or multiprocessing.current_process().daemon)


def _after_fork() -> None:
    global _inherited_distributed
    _inherited_distributed = "distributed" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

if __name__ == "__main__":
    _, scheduler_address, parent_id = sys.argv
    _settle_in(int(parent_id))
    asyncio.run(_serve(scheduler_address))
