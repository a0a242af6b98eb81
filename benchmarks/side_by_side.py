"""Times phasebalance beside its peers on one core. Name sections to run only those."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec

import numpy as np
import peers
import phasebalance as pb
from baseline import scalar_rk4
from phasebalance.kernel.vectors.lanes import WIDTH
from phasebalance.model.built_in import ensemble
from phasebalance.model.settings import Settings
from phasebalance.simulation.built_in.scheme import Scheme
from phasebalance.text import text_table
from workloads import STEP, STEPS, fixed_work, population, race, timed, use_one_core


def answer():
    """Time to the answer: 65,536 groups of three, at default settings"""
    headings, gains = population(65_536, 3)
    ends = pb.simulate(headings, gains)["settling_time"].values
    if find_spec("heyoka"):
        truth = peers.heyoka_batch(3, 1e-15)(headings, gains, 2 * ends)
    else:
        truth = pb.simulate(headings, gains, step=0.005, tolerance=1e-12)["final_heading"].values

    def ours(h, k, _):
        return pb.simulate(h, k, threads=1)["final_heading"].values

    def scalar(h, k, _):
        return scalar_rk4(h, k, 0.83 / k.max(axis=1), 10**6, False, 1e-9)[0]

    entries = {"phasebalance": (65_536, ours), "scalar numba": (8192, scalar)}
    compiling = {"scalar numba": timed(lambda: scalar(headings[:1], gains[:1], None))[0]}
    for name, count, make in (
        ("heyoka", 65_536, partial(peers.heyoka_batch, 3, 1e-7)),
        ("diffrax", 4096, partial(peers.diffrax_vmap, 1e-7)),
        ("scipy", 64, partial(peers.scipy_dop853, 1e-7)),
    ):
        if find_spec(name):
            compiling[name], solve = timed(make)
            entries[name] = (count, solve)
    runs = race({n: partial(f, headings[:c], gains[:c], ends[:c]) for n, (c, f) in entries.items()})
    yield ["", "members", "us a member", "ratio", "largest error", "other slots", "compile (s)"]
    for name, (seconds, final) in runs.items():
        error = np.abs(final - truth[: len(final)]).max(axis=1)
        each = seconds / len(final)
        yield [
            name,
            f"{len(final):,}",
            f"{each * 1e6:.2f}",
            f"{each / (runs['phasebalance'][0] / 65_536):.2f}",
            f"{error[error < 0.1].max():.1e}",
            str((error >= 0.1).sum()),
            f"{compiling[name]:.1f}" if name in compiling else "see waiting",
        ]


def fixed():
    """Fixed work: 1,000 steps of 0.02 with positions"""
    yield ["agents", "ns a step", "baseline", "ratio", "largest difference"]
    for agents, count in ((3, 8192), (10, 2048)):
        headings, gains = population(count, agents)
        scalar = partial(scalar_rk4, headings, gains, np.full(count, STEP), STEPS, True, 0.0)
        runs = race({"ours": partial(fixed_work, headings, gains), "scalar": scalar}, 5)
        (ours, result), (theirs, expected) = runs.values()
        got = [result[name].values for name in ("final_heading", "final_x", "final_y")]
        each = [f"{seconds / count / STEPS * 1e9:.1f}" for seconds in (ours, theirs)]
        difference = np.abs(np.subtract(got, expected)).max()
        yield [str(agents), *each, f"{theirs / ours:.1f}", f"{difference:.1e}"]


def tail():
    """The long tail: 65,536 groups of four"""
    headings, gains = population(65_536, 4)
    # The first pass of pb.simulate, which also counts what the lanes did.
    group = Scheme(Settings(), accuracy=None, refine=1).run(ensemble(headings, gains, 0, None))
    taken, offered = group.state["steps"], group.bursts * group.burst_steps * WIDTH
    yield ["median steps", "99th percentile", "lanes busy"]
    steps = [f"{np.percentile(taken, q):,.0f}" for q in (50, 99)]
    yield [*steps, f"{taken.sum() / offered:.1%}"]


def growth():
    """Growth: 1,000 steps under the balance law, without positions"""
    sizes = ((25_600, 10), (2560, 100), (256, 1000), (1, 10_000))
    work = {size: partial(fixed_work, *population(*size), False) for size in sizes}
    yield ["members", "agents", "ns an agent's step"]
    for (count, agents), (seconds, _) in race(work, 3).items():
        yield [f"{count:,}", f"{agents:,}", f"{seconds / count / agents / STEPS * 1e9:.2f}"]


def single():
    """One large group, until it settles"""
    yield ["", "rk4, s", "taylor, s"]
    for agents, law in ((10_000, "balance"), (200, "splay")):
        settle = partial(pb.simulate, *population(1, agents), law=law, threads=1)
        runs = race({method: partial(settle, method=method) for method in ("rk4", "taylor")}, 3)
        yield [f"{agents:,} agents, {law}", *(f"{seconds:.3f}" for seconds, _ in runs.values())]


def designs():
    """Designs for a direction, in seconds"""
    random = np.random.default_rng(0)
    yield ["", "median", "longest"]
    for label, agents, spread, count in (
        ("2 agents", 2, 3, 50),
        ("3 agents", 3, 3, 50),
        ("3 agents within 6 degrees", 3, 0.05, 50),
        ("10 agents", 10, 1.5, 5),
    ):
        seconds = []
        for _ in range(count):
            headings = random.uniform(-spread, spread, agents)
            target = pb.simulate(headings, np.exp(random.normal(size=agents)))[
                "reference_direction"
            ].item()
            target = random.uniform(*pb.theory.reachable_set(headings)) if agents <= 3 else target
            seconds.append(timed(partial(pb.design.for_direction, headings, target))[0])
        yield [label, f"{np.median(seconds):.2f}", f"{max(seconds):.2f}"]


def waiting():
    """Waiting, in a new process"""
    yield ["", "seconds"]
    command = partial(subprocess.run, check=True, capture_output=True)
    ask = partial(command, [sys.executable, "-m", "phasebalance", "--help"])
    yield [
        "--help",
        f"{race({0: ask})[0][0]:.2f}",
    ]
    with tempfile.TemporaryDirectory() as cache:
        for label, call in (
            ("N = 3", "[0, 1, 3], [1, 2, 3]"),
            (
                "N = 4, splay, positions, omega",
                "[0, 1, 3, 4], [1, 2, 2, 3], law='splay', omega=1, positions=[[0, 0]] * 4",
            ),
            ("N = 1,000", "[k * k % 7 for k in range(1000)], 1"),
            ("N = 5, taylor", "[0, 1, 2, 4, 5], [1, 2, 3, 2, 2], method='taylor'"),
            ("N = 3, near a border", "[0, 0.5236, 1.0472], [1, 6.425, 3]"),
        ):
            code = [sys.executable, "-c", f"import phasebalance as pb; pb.simulate({call})"]
            run = partial(command, code, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            yield [f"first compile and one group, {label}", f"{timed(run)[0]:.1f}"]
            yield ["  the same, with the cache warm", f"{race({0: run}, 3)[0][0]:.2f}"]


SECTIONS = {
    section.__name__: section for section in (answer, fixed, tail, growth, single, designs, waiting)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=", ".join(SECTIONS))
    use_one_core()
    print(f"{WIDTH} lanes. A ratio is the other's time over ours.")
    for section in map(SECTIONS.get, parser.parse_args().sections):
        print(f"\n{section.__doc__}\n{text_table(list(section()))}", flush=True)
