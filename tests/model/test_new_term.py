"""A new term of the built-in laws is one line of their table, and then works everywhere."""

import inspect
import subprocess
import sys

import pytest

THE_LINE = 'pull=Variable("pull to the east", "s-1", EACH, term="{rate} - pull * sin(heading)"),'

# Puts the line into the table's source as that is imported. No other file is touched.
WITH_THE_LINE = f"""
import importlib.util, sys

spec = importlib.util.find_spec("phasebalance.model.variables")
table = "VEHICLE_PARAMETERS = _under_agents("
source = spec.loader.get_source(spec.name).replace(table, table + {THE_LINE!r})
module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
exec(source, module.__dict__)
"""


def uses_of_the_term():
    """With no gain, each agent obeys θ' = −a sin θ, so that tan(θ/2) falls as exp(−at)."""
    from pathlib import Path

    import numpy as np
    import phasebalance as pb
    from phasebalance.cli.main import execute

    def assert_exact(result):
        exact = 2 * np.arctan(np.tan(result.initial_heading / 2) * np.exp(-2 * result.pull))
        assert result.pull.units == "s-1"
        assert abs(result.final_heading - exact).max() < 1e-4

    def study(*lines):
        agents = ["[agents]", "headings_deg = [40, 100]", "gains = 0", *lines]
        return "\n".join([*agents, "[integration]", "duration = 2", "step = 0.02"])

    assert_exact(pb.simulate([0.5, 2], 0, pull=[1, 3], duration=2, step=0.02))

    # Under θ' = ω − a sin θ it comes to rest at sin θ = ω/a, as seen in the fixed frame.
    turning = pb.simulate([0.5, 2], 0, pull=2, omega=1, duration=12, step=0.02)
    assert abs(turning.final_heading + 12 - np.pi / 6).max() < 1e-6

    result = pb.run(study("pull = { uniform = [1, 2] }"), "drawn.nc", samples=20, progress=False)
    assert_exact(result)
    assert_exact(pb.replay(result, 7))
    verdicts = pb.check(result, require="final_heading_2 < 0.1")
    assert verdicts["requirement"].verdict == "refuted"
    assert "--pull" in verdicts["requirement"].counterexample["command"]
    assert not pb.check(result).applicable(), "no theorem is about this law"
    assert execute(["report", "drawn.nc"]) == 0
    assert "pull" in Path("drawn.html").read_text(encoding="utf-8").partition("<math")[2][:2000]

    Path("pulls.csv").write_text("pull_1,pull_2\n1,2\n3,4\n")
    result = pb.run(study('table = "pulls.csv"', 'table_columns = ["pull"]'), progress=False)
    assert result.pull.values.tolist() == [[1, 2], [3, 4]]
    assert_exact(result)

    found = pb.threshold(study(), require="final_heading_2 < 0.1", vary="pull=3:1", progress=False)
    assert abs(found.value - np.log(np.tan(np.radians(50)) / np.tan(0.05)) / 2) < 1e-2

    flags = [
        "--headings",
        "40,100",
        "--gains",
        "0",
        "--pull",
        "1,2",
        "--duration",
        "2",
        "--step",
        "0.02",
    ]
    assert execute(["simulate", *flags, "-o", "one.nc"]) == 0
    assert_exact(pb.open_result("one.nc"))


@pytest.mark.slow
def test_one_line_adds_a_term(tmp_path):
    uses = inspect.getsource(uses_of_the_term)
    program = f"{WITH_THE_LINE}\n{uses}\nuses_of_the_term()"
    ended = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
