"""The questions on a cluster that fails. All of it listens on loopback."""

import logging
import sys
import time

import dask
import phasebalance as pb
import pytest
from distributed import Client, LocalCluster
from known_rates import PAIR
from phasebalance.inquiry.probe import Cube
from phasebalance.sweep import dispatcher
from processes import wait_until


@pytest.fixture
def client(monkeypatch):
    """With one worker, which is a thread of this process."""
    monkeypatch.setattr(dispatcher, "_LOOK_SECONDS", 0.2)
    with (
        dask.config.set({"phasebalance.patience": "1s"}),
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def ask(client, of="settling_time"):
    return pb.sensitivity(PAIR, of, samples=1024, client=client, progress=False)


def test_the_last_worker_goes(client, monkeypatch):
    (worker,) = client.cluster.workers.values()

    def leave(*_):
        worker.loop.add_callback(worker.close, executor_wait=False)
        time.sleep(1)

    monkeypatch.setattr(Cube, "batch", leave)
    with pytest.raises(pb.InputError, match=r"waited 1 s .* the last one has gone") as caught:
        ask(client)
    assert "resume" not in str(caught.value)


def test_a_fault_on_a_worker_gets_a_remedy(client, monkeypatch):
    def fail(*_):
        raise ImportError("no numba")

    monkeypatch.setattr(Cube, "batch", fail)
    with pytest.raises(pb.InputError, match=r"no numba.*install phasebalance on every worker$"):
        ask(client)


def test_a_fault_of_the_question_reads_the_same_on_a_cluster(client):
    with pytest.raises(pb.InputError) as here:
        ask(None, "centroid_x")
    with pytest.raises(pb.InputError) as there:
        ask(client, "centroid_x")
    assert str(there.value) == str(here.value)


@pytest.mark.slow
def test_the_scheduler_goes_away(bench):
    scheduler, address = bench.scheduler()
    words = ["sensitivity", "s.toml", "--of", "settling_time", "--scheduler", address]
    process = bench.start(sys.executable, "-m", "phasebalance", *words)
    wait_until(lambda: "0%" in process.said())
    scheduler.kill()
    assert process.wait(60) == 2
    assert "scheduler went away" in process.said()
    assert "Traceback" not in process.said()
