"""A seeded few of the referee's studies; and that it finds faults that are put back."""

import numpy as np
import pytest
from phasebalance.claims import requirement
from phasebalance.model import built_in
from phasebalance.simulation import error_bounds, integration
from phasebalance.simulation.built_in import general_law
from referee import Trial

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", [1, 3, 4, 5, 6, 8, 15, 18, 196, 5172])
def test_every_decided_member_agrees_with_the_oracle(seed, tmp_path):
    trial = Trial(seed, tmp_path).hold()
    assert trial.counts["members compared"]
    assert not trial.faults


def slack_for_headings(patch):
    observe = requirement.Requirement.observe

    def lenient(claim, batch, is_closer=False):
        seen = observe(claim, batch, is_closer)
        if not claim.variables & {"reference_direction", "final_heading"}:
            return seen
        return seen._replace(fails=seen.margin < -60 * batch.settings.tolerance)

    patch.setattr(requirement.Requirement, "observe", lenient)


def no_deadline(patch):
    judged = requirement._judged

    def unknown_if_late(expression, batch):
        condition, is_known = judged(expression, batch)
        return condition, is_known & ~(batch.cut_short & ("settling_time" in expression.variables))

    patch.setattr(requirement, "_judged", unknown_if_late)


def leftover_turn_followed_for_ever(patch):
    patch.setattr(general_law, "LEFT_OVER_TURN", 0)
    patch.setattr(integration, "TOLERANCE_OF_APPROACH", 1)
    limits = tuple(name for name in built_in.LIMITS if name != "closest_approach")
    patch.setattr(built_in, "LIMITS", limits)


def settling_time_taken_as_read(patch):
    error = error_bounds.SampleBounds.error

    def none_for_times(bounds, name, at_limit=False):
        found = error(bounds, name, at_limit)
        return np.zeros(found.shape) if name == "settling_time" else found

    patch.setattr(error_bounds.SampleBounds, "error", none_for_times)


CAUGHT_BY = {
    slack_for_headings: 15,
    no_deadline: 28,
    leftover_turn_followed_for_ever: 23,
    settling_time_taken_as_read: 33,
}


@pytest.mark.parametrize("fault", CAUGHT_BY)
def test_a_fault_that_is_put_back_is_found(fault, monkeypatch, tmp_path):
    fault(monkeypatch)
    assert Trial(CAUGHT_BY[fault], tmp_path).hold().faults
