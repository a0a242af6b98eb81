"""Times both methods beside heyoka on one core, for final headings. Name rows to run only those."""

import argparse
from functools import partial
from typing import NamedTuple

import numpy as np
import peers
import phasebalance as pb
from phasebalance.kernel.vectors.lanes import WIDTH
from workloads import error_99, population, race, use_one_core

HEYOKA_TOLERANCE = 1e-7


class Work(NamedTuple):
    groups: tuple[np.ndarray, np.ndarray]
    method: str = "taylor"
    equal_error: bool = False  # tighten our accuracy until our error is no more than heyoka's


def from_headings(degrees, count):
    _, gains = population(count, len(degrees))
    return np.tile(np.radians(degrees), (count, 1)), gains


WORK = {
    "3": Work(population(2**17, 3)),
    "3-rk4": Work(population(2**17, 3), "rk4"),
    "3-wide-gains": Work(population(16_384, 3, (0.01, 100))),
    "4": Work(population(16_384, 4)),
    "10": Work(population(16_384, 10)),
    "100": Work(population(1024, 100)),
    "3-tight": Work(from_headings([0, 3, 7], 32_768), equal_error=True),
    "5-tight": Work(population(16_384, 5, spread_deg=25), equal_error=True),
    # No setting was chosen with these in view.
    "2": Work(population(65_536, 2)),
    "7-wide-gains": Work(population(4096, 7, (0.1, 10), 120), equal_error=True),
    "30-tight": Work(population(2048, 30, (1, 2), 10), equal_error=True),
}


def compare(work):
    """Our time and error, and heyoka's. It is told when each member settles."""
    headings, gains = work.groups
    agents = headings.shape[1]
    ends = pb.simulate(headings, gains, method="taylor", accuracy=1e-10)["settling_time"].values
    ends = np.where(np.isnan(ends), np.nanmax(ends), ends)
    truth = peers.heyoka_batch(agents, 1e-15)(headings, gains, 1.5 * ends)
    theirs = partial(peers.heyoka_batch(agents, HEYOKA_TOLERANCE), headings, gains, ends)

    def ours(accuracy):
        result = pb.simulate(headings, gains, method=work.method, accuracy=accuracy, threads=1)
        return result["final_heading"].values

    accuracy = None
    if work.equal_error:
        to_match = error_99(theirs(), truth)
        for accuracy in (None, *10 ** -np.arange(7, 13, 0.5)):
            if error_99(ours(accuracy), truth) <= to_match:
                break
    runs = race({"ours": partial(ours, accuracy), "heyoka": theirs}, 5)
    return [(seconds / len(gains), error_99(final, truth)) for seconds, final in runs.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=WORK, help=", ".join(WORK))
    use_one_core()
    print(f"{WIDTH} lanes. Times are us a member, and errors are the 99th percentile.")
    print(f"{'':14}{'ours':>8}{'error':>9}{'heyoka':>9}{'error':>9}{'ratio':>7}")
    for name in parser.parse_args().rows:
        (ours, our_error), (theirs, their_error) = compare(WORK[name])
        print(
            f"{name:14}{ours * 1e6:8.2f}{our_error:9.0e}{theirs * 1e6:9.2f}{their_error:9.0e}"
            f"{theirs / ours:7.2f}",
            flush=True,
        )
