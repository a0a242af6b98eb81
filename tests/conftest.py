from dataclasses import replace
from types import SimpleNamespace

import hypothesis
import matplotlib
import pytest
import xarray as xr
from helpers import assert_same_bits, run
from phasebalance.cli.main import execute
from phasebalance.readers.graph_files import read_graph
from phasebalance.study.network import graph_options
from phasebalance.study.schema import Network
from phasebalance.sweep import runner, task
from phasebalance.sweep.plan import RunPlan
from processes import LONG, Bench

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        try:
            code = execute([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    bench.close()


@pytest.fixture(scope="session")
def unbroken():
    return run(LONG, workers=1)


@pytest.fixture
def run_here(bench, cli, monkeypatch):
    """Like `bench.run`, but in this process and with no workers, which take seconds to start."""
    monkeypatch.setattr(runner, "_FEW_CHUNKS", 100)

    def call(*words):
        code, out, errors = cli("run", "s.toml", "-o", bench.out, "--no-check", *words)
        return SimpleNamespace(wait=lambda _: code, said=lambda: out + errors)

    return call


@pytest.fixture
def ends_unbroken(bench, unbroken):
    """Asserts that a run ends well, with the values of one that nothing happened to."""

    def check(process):
        assert process.wait(200) == 0, process.said()
        assert_same_bits(
            xr.load_dataset(bench.out, engine="zarr" if bench.out.is_dir() else None), unbroken
        )
        assert not bench.partial.exists()

    return check


@pytest.fixture
def chunks_of(monkeypatch):
    """Sets the size of chunks, and lists those that this process computes."""
    plan, outcomes, computed = RunPlan.of, task.outcomes, []

    def listed(study, index):
        computed.append((int(index[0]), int(index[-1]) + 1))
        return outcomes(study, index)

    monkeypatch.setattr(task, "outcomes", listed)

    def use(size, batch=None):
        sizes = dict.fromkeys(("chunk", "longest_here", "longest_on_a_cluster"), size)
        sizes["batch"] = batch or size
        monkeypatch.setattr(RunPlan, "of", lambda study: replace(plan(study), **sizes))
        return computed

    return use


@pytest.fixture
def read(tmp_path):
    """Reads a graph from a file of this content, under these keys of [network]."""

    def call(content, name="g.txt", **keys):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_graph(path, graph_options(Network(**keys)))

    return call
