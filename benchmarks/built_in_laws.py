"""Times the built-in laws here and in another commit, which take turns on one core."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx
import numpy as np
import phasebalance as pb
from compare_commits import ROOT, engine_of

ROUNDS = 7
RANDOM = np.random.default_rng(0)
RING = {"law": "sync", "graph": nx.cycle_graph(80), "normalise": "none"}
DETUNED = {"law": "sync", "detuning": RANDOM.normal(0, 0.5, 30), "duration": 20}
VEHICLES = {"speeds": [1, 1.2, 1.4, 1], "max_turn_rate": 0.5, "omega": 0.1, "duration": 20}
VEHICLES |= {"positions": RANDOM.normal(0, 5, (4, 2)), "measure": ["closest_approach"]}
WORKLOADS = {
    "balance, 3": (100_000, 3, {}),
    "balance, 3, Taylor": (100_000, 3, {"method": "taylor"}),
    "balance, 10": (10_000, 10, {}),
    "splay, 10": (1000, 10, {"law": "splay"}),
    "sync, 3": (20_000, 3, {"law": "sync"}),
    "sync, 10": (10_000, 10, {"law": "sync"}),
    "sync, 10, Taylor": (10_000, 10, {"law": "sync", "method": "taylor"}),
    "speeds, 3": (10_000, 3, {"speeds": [1, 1.2, 1.4]}),
    "vehicles, 4": (1000, 4, VEHICLES),
    "noise, 3": (20_000, 3, {"noise": 0.1, "duration": 10}),
    "noise, 100": (256, 100, {"law": "sync", "noise": 0.3, "duration": 20, "step": 0.05}),
    "detuned, 30": (1000, 30, DETUNED),
    "detuned, 30, Taylor": (1000, 30, DETUNED | {"method": "taylor"}),
    "ring, 80": (128, 80, RING | {"duration": 20}),
    "ring, 80, Taylor": (512, 80, RING | {"duration": 50, "method": "taylor", "accuracy": 1e-7}),
    "splay with noise, 10": (1000, 10, {"law": "splay", "noise": 0.01, "duration": 5}),
    "splay with noise, 200": (32, 200, {"law": "splay", "noise": 0.01, "duration": 0.5}),
}


def serve():
    """Answer each workload's name with its processor time."""
    for name in sys.stdin:
        count, agents, options = WORKLOADS[name.strip()]
        headings = np.random.default_rng(1).uniform(-np.pi, np.pi, (count, agents))
        gains = 2 ** np.random.default_rng(2).uniform(-1, 1, (count, agents))
        began = time.process_time()
        pb.simulate(headings, gains, threads=1, **options)
        print(time.process_time() - began, flush=True)


def server_for(engine):
    environment = os.environ | {"PYTHONPATH": str(engine)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], env=environment, text=True, **pipes)


def seconds(server, name):
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def compare(commit):
    with tempfile.TemporaryDirectory() as folder:
        engines = ROOT / "engine", engine_of(commit, Path(folder))
        with server_for(engines[0]) as here, server_for(engines[1]) as there:
            print(f"{'ms, for so many agents':24}{'here':>8}{commit:>10}{'ratio':>7}")
            for name in WORKLOADS:
                turns = [(seconds(here, name), seconds(there, name)) for _ in range(ROUNDS)]
                ours, theirs = 1000 * np.min(turns, axis=0)
                print(f"{name:24}{ours:8.1f}{theirs:10.1f}{ours / theirs:7.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", help="without one, it serves another process")
    commit = parser.parse_args().commit
    compare(commit) if commit else serve()
