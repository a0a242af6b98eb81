"""Seeded random laws, run by the kernel and by the confirming integrator, against the oracle."""

import numpy as np
import phasebalance as pb
import pytest
from phasebalance.simulation import reference
from phasebalance.storage.members import Reader
from random_studies import Drawn, with_written_law
from truth import Truth

MEMBERS = 12
pytestmark = pytest.mark.filterwarnings("ignore::phasebalance.errors.StudyWarning")


class RandomCase:
    def __init__(self, seed):
        self.drawn = Drawn(np.random.default_rng(seed))
        with_written_law(self.drawn)
        for coarse in ("step", "accuracy"):
            self.drawn.file["integration"].pop(coarse, None)
        self.drawn.model.noise_ticks = self.drawn.model.ticks
        self.inputs = self.drawn.fresh_inputs(MEMBERS)
        self.result = self.simulate(slice(None))
        if "noise_key" in self.result:
            self.inputs["noise_key"] = self.result.noise_key.values
        self.truth = Truth(self.drawn, self.inputs)

    def simulate(self, members):
        file, graph = self.drawn.file, self.drawn.model.graph
        inputs = {
            name.removeprefix("initial_"): each[members] for name, each in self.inputs.items()
        }
        links = {name[5:]: inputs[name] for name in inputs if name.startswith("link_")}
        return pb.Law(**file["law"]).simulate(
            {name: inputs[name] for name in file["agents"] if name != "count"},
            {name: inputs[name] for name in file["group"]},
            graph=None if graph is None else graph.T,
            measure=file.get("measure"),
            on_loss=self.drawn.model.on_loss,
            **file["integration"] | links,
        )

    def misses(self, outcomes, allowed):
        """Where the first members' outcomes are further from the oracle's than it may be out."""
        for quantity in self.drawn.quantities:
            found = quantity.found_in(outcomes)
            for finer in (1, 4):  # the oracle looks twice before it complains
                true, error = (
                    each[: len(found)] for each in self.truth.with_errors(quantity, finer)
                )
                error = error + allowed * np.maximum(1, np.abs(np.nan_to_num(true, posinf=0)))
                is_wrong = ~np.isclose(found, true, 0, np.nan_to_num(error)) & ~np.isnan(error)
                if not is_wrong.any():
                    break
            else:
                yield f"{quantity.kind}: {found[is_wrong]} for {true[is_wrong]} ± {error[is_wrong]}"

    def confirmed(self):
        reader = Reader(self.result)
        return reference.integrate(reader.member(0), reader.settings)


@pytest.mark.parametrize("seed", range(1, 25))
def test_the_kernel_runs_a_random_law(seed):
    case = RandomCase(seed)
    assert not list(case.misses(case.result, 5e-2 if case.truth.is_noisy else 2e-5))
    alone = case.simulate(slice(1))
    for name in alone.data_vars:
        np.testing.assert_array_equal(alone[name], case.result[name][:1], name)


@pytest.mark.parametrize("seed", [2, 3, 4, 7, 9, 20, 26])
def test_the_confirming_integrator_runs_a_random_law(seed):
    case = RandomCase(seed)
    assert not list(case.misses(case.confirmed(), 1e-2 if case.truth.is_noisy else 1e-7))
