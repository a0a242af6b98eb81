"""Monte Carlo studies of steering laws for groups of agents, with verdicts on requirements."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from phasebalance.errors import InputError, NotFoundError, StudyWarning, UnreachableError

if TYPE_CHECKING:
    from phasebalance import design, plot, theory
    from phasebalance.analysis.comparison import compare
    from phasebalance.analysis.replay import replay
    from phasebalance.claims.claim import Claim
    from phasebalance.inquiry.rare import rare
    from phasebalance.inquiry.sensitivity import sensitivity
    from phasebalance.inquiry.threshold import threshold
    from phasebalance.inquiry.tune import tune
    from phasebalance.simulation.api import Law, simulate
    from phasebalance.storage.result_file import open_result
    from phasebalance.sweep.runner import run
    from phasebalance.verdicts.check import check

__version__ = "0.1.0"

__all__ = [
    "Claim",
    "InputError",
    "Law",
    "NotFoundError",
    "StudyWarning",
    "UnreachableError",
    "check",
    "compare",
    "design",
    "open_result",
    "plot",
    "rare",
    "replay",
    "run",
    "sensitivity",
    "simulate",
    "theory",
    "threshold",
    "tune",
]

# Loaded at first use, so that `--help` is quick and computing imports no plotting or dask.
_MODULES = ("design", "plot", "theory")
_HOMES = {
    "Claim": "claims.claim",
    "Law": "simulation.api",
    "check": "verdicts.check",
    "compare": "analysis.comparison",
    "open_result": "storage.result_file",
    "rare": "inquiry.rare",
    "replay": "analysis.replay",
    "run": "sweep.runner",
    "sensitivity": "inquiry.sensitivity",
    "simulate": "simulation.api",
    "threshold": "inquiry.threshold",
    "tune": "inquiry.tune",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
