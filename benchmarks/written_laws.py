"""Times five written laws beside heyoka on one core, at an equal error of 1e-6.

Each contender gets the loosest setting, on one grid, at which 99 % of members are within that.
"""

import argparse
from functools import cache, partial
from types import SimpleNamespace

import heyoka as hy
import numpy as np
import phasebalance as pb
from five_laws import LAWS
from workloads import error_99, race, timed, use_one_core

MEMBERS, ERROR = 16384, 1e-6
TOLERANCES = 10 ** -np.arange(3, 12, 0.25)
BATCH_SIZES = (4, 8, 16, 32)
MEASURES = {
    "closest": "lowest(min(nearest))",
    "effort": "integral(mean(heading'^2))",
    "off_circle": "highest(max(abs(hypot(dx, dy) - 2)), 20, 30)",
}
law_of = cache(pb.Law)


def ours(problem, **options):
    result = law_of(problem.equations).simulate(
        problem.starts | problem.parameters,
        duration=problem.duration,
        graph=problem.graph,
        threads=1,
        **options,
    )
    return np.hstack([result[f"final_{state}"].values for state in problem.starts])


def heyoka_batch(problem, tolerance, lanes, is_compact=False):
    starts, parameters = (np.hstack(list(own.values())) for own in problem[1:3])
    agents = starts.shape[1] // len(problem.starts)
    variables = hy.make_vars(*(f"s{n}" for n in range(starts.shape[1])))
    symbols = [*variables, *(hy.par[n] for n in range(parameters.shape[1]))]
    rates = problem.rates(hy, *(symbols[n : n + agents] for n in range(0, len(symbols), agents)))
    solver = hy.taylor_adaptive_batch(
        list(zip(variables, rates, strict=True)),
        np.zeros((len(variables), lanes)),
        tol=tolerance,
        fast_math=True,
        compact_mode=is_compact,
    )

    def batched(values):
        return np.ascontiguousarray(values.reshape(-1, lanes, values.shape[1]).swapaxes(1, 2))

    def solve():
        states, state, pars = batched(starts), solver.state, solver.pars
        for batch, own in zip(states, batched(parameters), strict=True):
            solver.set_time(0.0)
            state[:], pars[:] = batch, own
            solver.propagate_until(float(problem.duration))
            batch[:] = state
        return states.swapaxes(1, 2).reshape(starts.shape)

    return solve


def diffrax_answer(problem):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    functions = SimpleNamespace(sin=jax.numpy.sin, cos=jax.numpy.cos, sum=sum)

    def law(_, state, parameters):
        rates = problem.rates(functions, *map(list, state), *map(list, parameters))
        return jax.numpy.array(rates).reshape(state.shape)

    @jax.jit
    @jax.vmap
    def one(start, parameters):
        controller = diffrax.PIDController(rtol=1e-8, atol=1e-8)
        arguments = (diffrax.ODETerm(law), diffrax.Tsit5(), 0, problem.duration, None, start)
        return diffrax.diffeqsolve(*arguments, parameters, stepsize_controller=controller).ys

    return np.asarray(one(*(np.stack(list(own.values()), axis=1) for own in problem[1:3])))


def loosest(solve, settings, truth):
    return next(setting for setting in settings if error_99(solve(setting), truth) <= ERROR)


def first_answers(problem):
    """Seconds from the text to the result, for a few members. No law has been seen before."""
    return [
        timed(partial(ours, problem))[0],
        timed(partial(ours, problem, method="taylor", accuracy=1e-7))[0],
        timed(lambda: heyoka_batch(problem, 1e-7, 8)())[0],
        timed(partial(diffrax_answer, problem))[0],
    ]


def contenders_for(problem, truth):
    accuracy = loosest(lambda a: ours(problem, method="taylor", accuracy=a), TOLERANCES, truth)
    steps = problem.duration / np.round(8 * 2 ** np.arange(0, 10, 0.125))
    step = loosest(lambda step: ours(problem, step=step), steps, truth)
    tolerance = loosest(lambda tol: heyoka_batch(problem, tol, 8, True)(), TOLERANCES, truth)
    forms = {
        (lanes, is_compact): heyoka_batch(problem, tolerance, lanes, is_compact)
        for lanes in BATCH_SIZES
        for is_compact in (False, True)
    }
    tried = race(forms, 2)
    return {
        "Taylor": partial(ours, problem, method="taylor", accuracy=accuracy),
        "RK4": partial(ours, problem, step=step),
        "default": partial(ours, problem),
        "heyoka": forms[min(tried, key=lambda form: tried[form][0])],
    }


def print_cost_of_measures():
    problem = LAWS["circular formation"](MEMBERS)
    print("\nwhat three measures add to the circular formation")
    for name, options in {"RK4": {"step": 0.05}, "default": {}}.items():
        plain = partial(ours, problem, **options)
        runs = race({"plain": plain, "measured": partial(plain, measure=MEASURES)}, 5)
        print(f"{name:20}{runs['measured'][0] / runs['plain'][0] - 1:6.0%}")


def main(names):
    pb.Law("x' = -x").simulate({"x": 1}, duration=1)  # the driver is compiled once for all laws
    print(f"{'seconds to a first answer':26}{'RK4':>8}{'Taylor':>8}{'heyoka':>8}{'diffrax':>8}")
    for name in names:
        print(f"{name:26}" + "".join(f"{s:8.2f}" for s in first_answers(LAWS[name](32))))
    print("\nus a member, and the error's 99th percentile")
    print(f"{'':20}{'Taylor':>16}{'RK4':>16}{'default':>16}{'heyoka':>16}{'ratio':>7}")
    ratios = []
    for name in names:
        problem = LAWS[name](MEMBERS)
        truth = heyoka_batch(problem, 1e-15, 8, is_compact=True)()
        runs = race(contenders_for(problem, truth), 5)
        ratios.append(runs["heyoka"][0] / min(runs["Taylor"][0], runs["RK4"][0]))
        cells = (f"{s / MEMBERS * 1e6:9.1f}{error_99(y, truth):7.0e}" for s, y in runs.values())
        print(f"{name:20}{''.join(cells)}{ratios[-1]:7.2f}", flush=True)
    print(f"geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")
    print_cost_of_measures()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=LAWS, help=", ".join(LAWS))
    use_one_core()
    main(parser.parse_args().laws)
