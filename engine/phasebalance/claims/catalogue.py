"""All built-in claims: first the paper's, then the corrected and further statements."""

from phasebalance.claims import on_balancing, on_directions, on_two_agents
from phasebalance.errors import InputError
from phasebalance.text import suggestion

_ALL = (*on_balancing.CLAIMS, *on_directions.CLAIMS, *on_two_agents.CLAIMS)
CLAIMS = {claim.id: claim for claim in sorted(_ALL, key=lambda claim: not claim.citation)}


def require_known(expected: dict[str, str]) -> None:
    for name in expected:
        if name not in CLAIMS:
            raise InputError(f"expect.{name}: there is no such claim; {suggestion(name, CLAIMS)}")
