"""Where the first release's manual has programs import these from."""

from phasebalance.claims.claim import Claim, Hypothesis

__all__ = ["Claim", "Hypothesis"]
