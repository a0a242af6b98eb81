"""Claims on how an outcome is distributed, tested at each grid point."""

from dataclasses import dataclass

from phasebalance.model.columns import Flags, Floats, Integers
from phasebalance.verdicts.theorem import Theorem


@dataclass(frozen=True, kw_only=True)
class DistributionClaim(Theorem):
    """No single member violates it. Its worst members are those that stray furthest.

    A subclass gives `count`, with a row for each grid point, `testable` and `conclude`.
    """

    if_untestable: str  # why it does not apply, if no grid point can be tested

    def testable(self, counts: Floats, undecided: Integers) -> Flags:
        """The grid points that the claim applies to, given how many of each are undecided."""
        raise NotImplementedError
