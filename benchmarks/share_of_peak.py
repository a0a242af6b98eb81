"""The share of one core's peak rate of multiply-adds that the five written laws reach by Taylor.

Products are counted in the generated code, times the steps that the members take.
"""

from functools import partial
from unittest.mock import patch

import numba
import numpy as np
import phasebalance as pb
from five_laws import LAWS
from phasebalance.compiler import program
from phasebalance.kernel.vectors.lanes import WIDTH, broadcast, fma, in_lane
from phasebalance.simulation.written.runner import Runner
from workloads import race, use_one_core

MEMBERS, ROUNDS = 16384, 10**7


@numba.njit
def multiply_adds(factor):
    """Six chains, each of two registers, which is enough to hide their latency."""
    a, b, c = broadcast(1.0), broadcast(2.0), broadcast(3.0)
    d, e, f = broadcast(4.0), broadcast(5.0), broadcast(6.0)
    for _ in range(ROUNDS):
        a, b, c = fma(a, factor, factor), fma(b, factor, factor), fma(c, factor, factor)
        d, e, f = fma(d, factor, factor), fma(e, factor, factor), fma(f, factor, factor)
    total = a + b + c + d + e + f
    return sum([in_lane(total, lane) for lane in range(WIDTH)])


def products_in(code, agents, edges):
    """The outer loops are over the agents, and the inner ones over their edges."""
    count = depth = 0
    repeats = (1, 1, agents, edges) if "smax" in code else (1, agents, edges)  # as in a wavefront
    for line in code.splitlines():
        depth += ("phi i64" in line) - ("add nsw i64" in line)
        count += ("fmul" in line) * repeats[depth]
    return count


def products_of(simulate):
    """For all members."""
    count, run = 0, Runner.run

    def counted(runner, *arguments):
        nonlocal count
        outputs, agents = run(runner, *arguments), runner.program.layout.agents
        edges = len(runner.edge_list.senders) or agents * (agents - 1) // 2
        [code] = compiled.call_args.args
        in_a_step = sum(products_in(code[name], agents, edges) for name in ("expand", "move"))
        count += in_a_step * runner.named(outputs)["clock steps"].sum()
        return outputs

    with (
        patch.object(program, "MachineCode", wraps=program.MachineCode) as compiled,
        patch.object(Runner, "run", counted),
    ):
        simulate()
    return count


if __name__ == "__main__":
    use_one_core()
    print(f"{'':20}{'products a member':>18}{'share of the peak':>19}")
    for name, make in LAWS.items():
        problem = make(MEMBERS)
        options = {"duration": problem.duration, "graph": problem.graph, "threads": 1}
        agents, law = problem.starts | problem.parameters, pb.Law(problem.equations)
        simulate = partial(law.simulate, agents, method="taylor", accuracy=5e-7, **options)
        products = products_of(simulate)
        (own, _), (peak, _) = race({0: simulate, 1: partial(multiply_adds, 0.5)}, 5).values()
        share = products / own / (6 * WIDTH * ROUNDS / peak)
        print(f"{name:20}{np.round(products / MEMBERS, -2):18,.0f}{share:19.0%}", flush=True)
