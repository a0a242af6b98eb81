"""Monte Carlo studies of phase balancing with heterogeneous gains (arXiv:1605.08958)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from phasebalance.errors import InputError, NotFoundError, StudyWarning, UnreachableError

if TYPE_CHECKING:
    from phasebalance import design, plot, theory
    from phasebalance.claims.checking import check
    from phasebalance.claims.claim import Claim
    from phasebalance.results.comparing import compare
    from phasebalance.results.opening import open_result
    from phasebalance.results.replaying import replay
    from phasebalance.simulation.api import simulate
    from phasebalance.sweep.running import run

__version__ = "0.1.0"

__all__ = [
    "Claim",
    "InputError",
    "NotFoundError",
    "StudyWarning",
    "UnreachableError",
    "check",
    "compare",
    "design",
    "open_result",
    "plot",
    "replay",
    "run",
    "simulate",
    "theory",
]

# Loaded at first use, so that `--help` is quick and computing imports no plotting or dask.
_MODULES = ("design", "plot", "theory")
_HOMES = {
    "Claim": "claims.claim",
    "check": "claims.checking",
    "compare": "results.comparing",
    "open_result": "results.opening",
    "replay": "results.replaying",
    "run": "sweep.running",
    "simulate": "simulation.api",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
