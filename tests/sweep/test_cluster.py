"""`dask scheduler` and `dask worker` as separate processes."""

import re
import shutil
import socket
import subprocess
from pathlib import Path

import phasebalance as pb
import pytest
from distributed import Client, Security
from helpers import assert_same_bits, run
from phasebalance.sweep import cluster
from processes import LONG, Bench, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def shared_scheduler(tmp_path_factory):
    bench = Bench(tmp_path_factory.mktemp("scheduler"))
    _, address = bench.scheduler()
    yield address
    bench.close()


@pytest.fixture
def address(shared_scheduler):
    """Of a scheduler that has no workers."""
    with Client(shared_scheduler, set_as_default=False) as client:
        wait_until(lambda: not client.nthreads())
    return shared_scheduler


def test_workers_join_and_leave(bench, address, ends_unbroken):
    bench.write_to("r.zarr")
    process, first = bench.run("--scheduler", address), bench.worker(address)
    bench.wait_for_parts(2)
    bench.worker(address)
    first.kill()
    ends_unbroken(process)


def test_the_scheduler_goes_away(bench, address, run_here, ends_unbroken):
    scheduler, doomed = bench.scheduler()
    bench.worker(doomed)
    process = bench.run("--scheduler", doomed)
    bench.wait_for_parts(2)
    scheduler.kill()
    assert process.wait(60) == 2
    assert "scheduler went away" in process.said()
    assert "Traceback" not in process.said()
    bench.worker(address)
    ends_unbroken(again := run_here("--scheduler", address))
    assert "resuming" in again.said()


def test_the_last_worker_is_killed(bench, address, run_here, ends_unbroken):
    worker = bench.worker(address)
    process = bench.run("--scheduler", address, env={"DASK_PHASEBALANCE__PATIENCE": "2s"})
    bench.wait_for_parts(2)
    worker.kill()
    assert process.wait(60) == 2
    assert "waited 2 s for a worker to compute the chunk of members" in process.said()
    ends_unbroken(again := run_here())
    assert "resuming" in again.said()


def test_a_worker_that_does_not_see_our_disk(bench, address, run_here, ends_unbroken):
    (hidden := bench.folder / "hidden").mkdir()
    prefix = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        f'mount -t tmpfs none {hidden} && exec "$@"',
        "-",
    ]
    if (
        not shutil.which("unshare")
        or subprocess.run([*prefix, "true"], capture_output=True).returncode
    ):
        pytest.skip("needs mount namespaces")
    bench.write_to("hidden/r.nc")
    bench.worker(address, "--name", "far-node", prefix=prefix)
    ends_unbroken(run_here("--scheduler", address))
    bench.write_to("hidden/r.zarr")
    refused = run_here("--scheduler", address)
    assert refused.wait(60) == 2
    assert re.search(r"far-node .* cannot see .* end its name in \.nc", refused.said())
    assert not bench.parts()


@pytest.mark.parametrize("late", [False, True])
def test_a_worker_with_other_code_is_refused_by_name(bench, address, run_here, late):
    package = shutil.copytree(Path(pb.__file__).parent, bench.folder / "code/phasebalance")
    with (package / "kernel/tuned/law.py").open("a") as file:
        file.write("# edited\n")
    if late:
        process = bench.run("--scheduler", address)
        wait_until((bench.partial / "manifest.npz").exists)
    bench.worker(address, "--name", "stale-node", env={"PYTHONPATH": str(package.parent)})
    if not late:
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
        process = run_here("--scheduler", address)
    assert process.wait(100) == 2
    assert "worker stale-node" in process.said()
    assert not bench.parts()


def test_tls(bench, run_here, ends_unbroken):
    (pem := bench.folder / "all.pem").write_text((made := Security.temporary()).tls_client_cert)
    (key := bench.folder / "key.pem").write_text(made.tls_client_key)
    tls = ("--tls-ca-file", pem, "--tls-cert", pem, "--tls-key", key)
    _, address = bench.scheduler("--protocol", "tls", *tls)
    assert address.startswith("tls://127.0.0.1")
    bench.worker(address, *tls)
    stranger = run_here("--scheduler", address)
    assert stranger.wait(60) == 2
    assert "--tls-ca-file" in stranger.said()
    ends_unbroken(run_here("--scheduler", address, *tls))


@pytest.mark.parametrize("roles", [["CLIENT"], ["CLIENT", "SCHEDULER", "WORKER"]])
def test_a_local_run_under_dasks_tls_settings(bench, ends_unbroken, roles):
    made = Security.temporary()
    (pem := bench.folder / "all.pem").write_text(made.tls_client_cert + made.tls_client_key)
    settings = {"REQUIRE_ENCRYPTION": True, "DEFAULT_SCHEME": "tls", "TLS__CA_FILE": pem}
    settings |= {f"TLS__{role}__CERT": pem for role in roles}
    env = {f"DASK_DISTRIBUTED__COMM__{key}": str(value) for key, value in settings.items()}
    ends_unbroken(bench.run(env=env))


def test_a_users_client_is_used_and_left_open(bench, address, unbroken):
    bench.worker(address)
    with Client(address, set_as_default=False) as client:
        assert_same_bits(run(LONG, bench.out, client=client), unbroken)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(done.values()) >= 10


def test_no_scheduler_at_the_address(run_here, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:  # bound and not listening
        ours.bind(("127.0.0.1", 0))
        process = run_here("--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}")
        assert process.wait(60) == 2
    assert "cannot connect" in process.said()
