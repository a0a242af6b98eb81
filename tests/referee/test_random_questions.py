"""A seeded few of the referee's questions; and that it finds a fault that is put into each."""

import numpy as np
import pytest
from phasebalance.inquiry import first_failure, optimiser, probe, splitting, threshold
from phasebalance.theorems.general_law import sampled_and_late
from phasebalance.verdicts import rates
from random_questions import Question

pytestmark = pytest.mark.slow


def chains_that_favour_failure(patch):
    """A chain takes only the moves that bring it nearer."""
    move = splitting._move

    def greedy(probe, chains, *others):
        before = chains.select(np.arange(chains.size))
        flags = move(probe, chains, *others)
        chains.take_from(before, chains.margin > before.margin)
        return flags

    patch.setattr(splitting, "_move", greedy)


def messages_lost_too_often(patch):
    members = probe.Cube.members

    def biased(self, points):
        found = members(self, points)
        return found | {probe.LOSS: 0.85 * found[probe.LOSS]} if probe.LOSS in found else found

    patch.setattr(probe.Cube, "members", biased)


def noise_too_strong(patch):
    members = probe.Cube.members

    def louder(self, points):
        found = members(self, points)
        return found | {name: 1.1 * found[name] for name in self.spelt_out}

    patch.setattr(probe.Cube, "members", louder)


def level_taken_double(patch):
    search = threshold._CrossingSearch

    def doubled(study, parameter, claim, level, *others):
        return search(study, parameter, claim, 2 * level, *others)

    patch.setattr(threshold, "_CrossingSearch", doubled)


def search_of_the_middle_only(patch):
    patch.setattr(first_failure, "_inside", lambda _, points, __: np.clip(points, 0.4, 0.6))


def one_noise_for_all(patch):
    patch.setattr(probe, "_KEYS", 1)


def mean_of_the_search_reported(patch):
    """With the narrow interval of the fresh members."""
    run = optimiser.Evaluator.run

    def flattered(self, candidates, members, seed, careful=False):
        found = run(self, candidates, members, seed, careful)
        if not careful:
            return found
        (few,) = run(self, candidates, 5, seed)
        return [found[0]._replace(objective=found[0].objective._replace(mean=few.objective.mean))]

    patch.setattr(optimiser.Evaluator, "run", flattered)


def pairing_ignored_when_pooling(patch):
    patch.setattr(rates.Sampling, "_sharing", lambda *_: 1)


def wrong_margin(patch):
    modes = sampled_and_late.modes
    patch.setattr(sampled_and_late, "modes", lambda gains: 1.3 * modes(gains))


CAUGHT_BY = {
    chains_that_favour_failure: ("rare", 27),
    noise_too_strong: ("rare-noise", 50),
    messages_lost_too_often: ("rare-loss", 42),
    level_taken_double: ("threshold", 46),
    search_of_the_middle_only: ("first-failure", 61),
    one_noise_for_all: ("sensitivity", 47),
    mean_of_the_search_reported: ("tune", 57),
    pairing_ignored_when_pooling: ("paired", 40),
    wrong_margin: ("margin", 17),
}


@pytest.mark.parametrize("fault", CAUGHT_BY)
def test_a_question_passes_until_a_fault_is_put_in(fault, monkeypatch, tmp_path):
    right = Question(*CAUGHT_BY[fault], tmp_path).hold()
    assert right.counts["figures compared"]
    assert not right.faults
    fault(monkeypatch)
    assert Question(*CAUGHT_BY[fault], tmp_path).hold().faults
