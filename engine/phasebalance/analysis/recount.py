"""Tallies of claims that a summary does not hold. Its study makes the members again."""

from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import islice

import numpy as np
from tqdm import tqdm

from phasebalance.machine import cores
from phasebalance.model.settings import Settings
from phasebalance.simulation.accuracy import Accuracy, estimate, sample_size
from phasebalance.simulation.integration import integrate
from phasebalance.study.study import Study
from phasebalance.verdicts.claim import Claim
from phasebalance.verdicts.tally import Cells, Tallies, merge, tally

_VALUES_AT_ONCE = 2**17
_SILENT_SECONDS = 3  # before progress is shown


def accuracy_of(study: Study, settings: Settings) -> Accuracy:
    index = study.spread_sample(sample_size(study.agents, settings))
    return estimate(study.members(index), settings)


def recount(claims: list[Claim], study: Study, settings: Settings | None = None) -> Tallies:
    """`settings` are the study's own, with any further measures."""
    settings = settings or study.settings
    accuracy = accuracy_of(study, settings)
    cells = Cells.for_grid(study.points, study.sampler)
    length = 1 + _VALUES_AT_ONCE // (study.agents * (1 + len(settings.times or ())))

    def count_from(start: int) -> Tallies:
        index = np.arange(start, min(start + length, study.count))
        members = integrate(study.members(index), settings)
        members |= {"index": index, "sample": index // study.points}
        return tally(claims, members, settings, accuracy, cells)

    total: Tallies = {}
    starts = iter(range(0, study.count, length))
    bar = tqdm(
        desc="making the summary's members again",
        total=study.count,
        unit=" members",
        unit_scale=True,
        delay=_SILENT_SECONDS,
        disable=None,
    )
    with bar, ThreadPoolExecutor(cores()) as pool:
        while some := list(islice(starts, 4 * cores())):
            total = reduce(merge, pool.map(count_from, some), total)
            bar.update(min(length * len(some), study.count - bar.n))
    return total
