"""Clusters that grow, lose results and fail. Their workers are threads of this process."""

import logging
import time

import dask
import phasebalance as pb
import pytest
import xarray as xr
from distributed import Client, LocalCluster, Worker
from helpers import ERRORS, assert_same_bits, run
from phasebalance.sweep import dispatcher, task


@pytest.fixture(scope="module")
def whole():
    return run(ERRORS)


@pytest.fixture
def client(monkeypatch, whole, chunks_of):
    """With one worker, and 60 chunks of 30 members."""
    chunks_of(30)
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


def before_each_chunk(patch, action):
    outcomes = task.outcomes

    def computing(study, index):
        action(index[0])
        return outcomes(study, index)

    patch.setattr(task, "outcomes", computing)


def test_an_adaptive_cluster_grows(client, whole, monkeypatch):
    """Six chunks of 0.1 s, which keep one worker busy, are far from dask's 5 s for a second one."""
    workers = []

    def slow_until_grown(_):
        workers.append(len(client.cluster.scheduler.workers))
        time.sleep(0.1 if max(workers) < 3 else 0)

    before_each_chunk(monkeypatch, slow_until_grown)
    client.cluster.adapt(minimum=1, maximum=3, interval="100ms")
    grown = run(ERRORS, client=client, samples=900)
    assert max(workers) == 3
    assert_same_bits(grown.isel(sample=slice(300)), whole)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError(), "ran out of memory .*fewer workers"),
        (ImportError("no numba"), "no numba.*install phasebalance"),
        (OSError(24, "Too many open files"), "Too many open files.*check that machine"),
        (ZeroDivisionError("odd"), "ZeroDivisionError: odd; restart or retire"),
        (pb.InputError("too long; shorten it"), "too long; shorten it"),
    ],
)
def test_a_failure_names_its_chunk_its_cause_and_the_change(client, monkeypatch, error, words):
    def fail(start):
        if start == 60:
            raise error

    before_each_chunk(monkeypatch, fail)
    with pytest.raises(pb.InputError, match=f"members 60 to 89 failed on worker 0 at .*{words}"):
        run(ERRORS, client=client)


def test_a_lack_of_memory_without_a_cluster(cli, tmp_path, monkeypatch):
    def fail(_):
        raise MemoryError

    before_each_chunk(monkeypatch, fail)
    (tmp_path / "s.toml").write_text(ERRORS)
    code, _, errors = cli("run", "s.toml")
    assert code == 2
    assert "members 0 to 1,799 failed: it ran out of memory" in errors


def test_a_slow_chunk_is_waited_for(client, whole, monkeypatch, capsys):
    before_each_chunk(monkeypatch, lambda start: time.sleep(3 if start == 60 else 0))
    assert_same_bits(run(ERRORS, client=client), whole)
    assert "members 60 to 89; the workers are still computing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("worker_dies", "words"),
    [(True, "as the last one has gone"), (False, "no worker is computing or sending")],
)
def test_a_lost_result_stops_the_run_resumably(
    client, whole, tmp_path, capsys, monkeypatch, worker_dies, words
):
    """The third result is finished, but it is never handed over."""
    (worker,) = client.cluster.workers.values()
    asked = []

    async def get_data(comm, **request):
        asked.append(request)
        if len(asked) < 3:
            return await Worker.get_data(worker, comm, **request)
        if worker_dies:
            worker.loop.add_callback(worker.close)
        await worker.finished()
        return comm.abort()

    worker.handlers["get_data"] = get_data
    with pytest.raises(pb.InputError, match=f"waited 1 s for .*members .*{words}.*resume"):
        run(ERRORS, tmp_path / "r.nc", client=client)
    assert "waiting up to 1 s for" in capsys.readouterr().err
    monkeypatch.undo()
    pb.run(ERRORS, tmp_path / "r.nc").close()
    assert "resuming" in capsys.readouterr().err
    assert_same_bits(xr.load_dataset(tmp_path / "r.nc"), whole)


def test_the_patience_must_be_a_time(client):
    with (
        dask.config.set({"phasebalance.patience": "long"}),
        pytest.raises(pb.InputError, match="give one such as"),
    ):
        run(ERRORS, client=client)
