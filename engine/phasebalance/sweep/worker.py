"""A local dask worker, which ends when the process that started it does."""

import asyncio
import gc
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

from phasebalance.machine import keep_freed_memory


def _follow(parent: int) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    os._exit(0)


def local_security() -> Any:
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
    local["security"] = local_security()
    async with Worker(scheduler, nthreads=1, memory_limit=0, silence_logs=50, **local) as worker:
        await worker.finished()


def _settle_in(parent: int) -> None:
    threading.Thread(target=_follow, args=[parent], daemon=True).start()
    keep_freed_memory()


def serve_forked(parent: int, address_pipe: Any) -> None:
    """In a fork, which has the modules and the compiled kernel of its parent at once."""
    gc.freeze()  # the parent's garbage is for the parent to finalise
    os.setsid()  # Ctrl-C is for the parent to handle
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    _settle_in(parent)
    asyncio.run(_serve(address_pipe.recv()))


if __name__ == "__main__":
    _, scheduler_address, parent_id = sys.argv
    _settle_in(int(parent_id))
    asyncio.run(_serve(scheduler_address))
