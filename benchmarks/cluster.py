"""Runs studies on a cluster of test hosts, and measures what the client and the scheduler cost.

The hosts are network namespaces that reach only each other. It needs Linux, root, iproute2 and
20 GB of disk.
Each process has its own working folder and a cold cache. Workers join and are killed in midway.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import phasebalance as pb
import psutil
import xarray as xr
from phasebalance.sweep.plan import RunPlan
from phasebalance.sweep.runner import load_study
from scale import STUDY, SUMMARY

HOSTS = ("scheduler", "client", "first", "second", "third")
ADDRESSES = {host: f"10.77.0.{number}" for number, host in enumerate(HOSTS, 1)}
SCHEDULER = f"tcp://{ADDRESSES['scheduler']}:8786"
IDLE_SECONDS = 10
AS_USUAL = ("-m", "phasebalance")
IN_SHORTEST_CHUNKS = (
    "-c",
    "import phasebalance.sweep.plan as plan, runpy; plan._LONGEST_ON_A_CLUSTER = 1; "
    "runpy.run_module('phasebalance', run_name='__main__')",
)


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def namespace(host):
    return f"phasebalance-{os.getpid()}-{host}"


def make_hosts(stack):
    for host in ("switch", *HOSTS):
        ip(f"netns add {namespace(host)}")
        stack.callback(ip, f"netns delete {namespace(host)}")
    switch = namespace("switch")
    ip(f"-n {switch} link add name hub up type bridge")
    for host in HOSTS:
        own = namespace(host)
        ip(f"-n {switch} link add name {host} type veth peer name eth0 netns {own}")
        ip(f"-n {switch} link set dev {host} master hub up")
        ip(f"-n {own} address add {ADDRESSES[host]}/24 dev eth0")
        ip(f"-n {own} link set eth0 up")
        ip(f"-n {own} link set lo up")


def start(stack, folder, host, *words):
    home = Path(tempfile.mkdtemp(prefix=host, dir=folder))
    process = psutil.Popen(
        ["ip", "netns", "exec", namespace(host), sys.executable, *map(str, words)],
        cwd=home,
        env=os.environ | ({} if host == "client" else {"NUMBA_CACHE_DIR": str(home)}),
        stdout=subprocess.DEVNULL,
        stderr=None if host == "client" else subprocess.DEVNULL,
    )
    stack.callback(lambda: process.is_running() and process.kill())
    return process


def start_dask(stack, folder, host):
    role = ["scheduler"] if host == "scheduler" else ["worker", SCHEDULER, "--no-nanny"]
    threads = [] if host == "scheduler" else ["--nthreads", 1]
    listening = ["--host", ADDRESSES[host], "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    return start(stack, folder, host, "-m", "dask", *role, *threads, *listening)


def spent(*processes):
    return sum(process.cpu_times().user + process.cpu_times().system for process in processes)


def run(stack, folder, study, samples, out, program=AS_USUAL):
    (path := folder / "study.toml").write_text(study)
    options = ["--samples", samples, "-o", folder / out, "--scheduler", SCHEDULER]
    return start(stack, folder, "client", *program, "run", path, *options)


def finish(client):
    """The client's processor time."""
    _, status, usage = os.wait4(client.pid, 0)
    if status:
        sys.exit("the run failed")
    return usage.ru_utime + usage.ru_stime


def changing_workers(stack, folder):
    """Returns the workers that are left."""
    first = start_dask(stack, folder, "first")
    client = run(stack, folder, STUDY, 10**7, "changing.zarr")
    while len(list(folder.glob("changing.zarr.partial/*/*-*.npz"))) < 4 and client.poll() is None:
        time.sleep(0.1)
    workers = [start_dask(stack, folder, host) for host in ("second", "third")]
    first.kill()
    finish(client)
    pb.run(STUDY, folder / "local.nc", samples=10**7, progress=False).close()
    with (
        xr.open_zarr(folder / "changing.zarr") as far,
        xr.open_dataset(folder / "local.nc") as near,
    ):
        xr.testing.assert_equal(far, near)
    print("With one worker killed and two added, the store has the bits of a local netCDF file.")
    return workers


def costs(stack, folder, scheduler, workers):
    before = spent(scheduler)
    time.sleep(IDLE_SECONDS)
    print(f"An idle scheduler takes {(spent(scheduler) - before) / IDLE_SECONDS:.1%} of a core.")
    print(f"{'seconds of':24}{'clock':>8}{'client':>8}{'scheduler':>11}{'workers':>9}{'share':>9}")

    def cost(study, samples, out, program=AS_USUAL):
        began, steered, computed = time.perf_counter(), spent(scheduler), spent(*workers)
        client = finish(run(stack, folder, study, samples, out, program))
        clock = time.perf_counter() - began
        steered, computed = spent(scheduler) - steered, spent(*workers) - computed
        print(
            f"{samples:<8.1e}{out:16}{clock:8.1f}{client:8.2f}{steered:11.2f}{computed:9.1f}"
            f"{f'1/{computed / (client + steered):.1f}':>9}",
            flush=True,
        )
        return client + steered

    cost(STUDY, 10**6, "few.zarr")
    cost(STUDY, 15 * 10**7, "many.zarr")
    cost(STUDY, 10**7, "many.nc")
    cost(SUMMARY, 10**6, "few-summary.nc")
    usual = cost(SUMMARY, 10**8, "many-summary.nc")
    short = cost(SUMMARY, 10**8, "short-chunks.nc", IN_SHORTEST_CHUNKS)
    chunks = 10**8 / RunPlan.of(load_study(SUMMARY)).chunk
    print(f"One more chunk costs them {(short - usual) / chunks * 1e3:.1f} ms, of {chunks:.0f}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        make_hosts(running)
        head = start_dask(running, Path(scratch), "scheduler")
        costs(running, Path(scratch), head, changing_workers(running, Path(scratch)))
