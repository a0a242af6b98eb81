"""The built-in laws, written in the users' own language. Headings are in the fixed frame."""

from collections.abc import Collection
from functools import lru_cache

from phasebalance.errors import InputError
from phasebalance.language.law import WrittenLaw
from phasebalance.language.system import System, system_of
from phasebalance.model.links import require_fitting
from phasebalance.model.settings import Settings
from phasebalance.model.variables import PARAMETERS, turn_rate

MOST_HARMONICS = 100

_READABLE = {
    name: each
    for name, each in PARAMETERS.items()
    if (each.key or each.dims) and not (each.is_applied or name.startswith("initial_"))
}
"""The parameters that the equations and the measures may read."""
_OVER_NEIGHBOURS = {"agents": "sum_j({}) / N", "degree": "mean_j({})", "none": "sum_j({})"}


def system_for(
    settings: Settings, columns: Collection[str], agents: int, is_noisy: bool = False
) -> System:
    """A built-in law, for members with these columns.

    Beside the settings' own, its measures are the outcomes that need one, and `is_at_goal`,
    `is_at_rest` and `common_turn_rate`. Without a duration, `until` also holds for a group at rest.
    """
    given = [name for name in (*_READABLE, "initial_x") if name in columns]
    return _system(settings, (*given, *["white_noise"] * is_noisy), agents)


@lru_cache(maxsize=64)
def _system(settings: Settings, given: tuple[str, ...], agents: int) -> System:
    weights = settings.weights(agents).tolist()
    if len(weights) > MOST_HARMONICS:
        raise InputError(
            f"this law has {len(weights):,} harmonics, and with measures or imperfect links the "
            f"limit is {MOST_HARMONICS}; use fewer"
        )
    over_neighbours = _OVER_NEIGHBOURS[settings.normalise].format
    waves = [f"{w!r} * sin({m} * (heading_j - heading))" for m, w in enumerate(weights, 1) if w]
    acting = [name for name in given if name != "noise" or "white_noise" in given]
    lines = [
        f"heading' = {turn_rate('steering', acting)}",
        *(["x' = speeds * cos(heading)", "y' = speeds * sin(heading)"] * ("initial_x" in given)),
        f"steering = -gain * speeds * {over_neighbours(f'speeds_j * {_sum(waves)}')}",
        *(["speeds = 1"] * ("speeds" not in given)),
    ]
    strength = f"{sum(map(abs, weights))!r} * max(speeds)"
    pull = f"{strength} * max(abs(gain * speeds * {over_neighbours('sign(link_weight)')}))"
    shortfall, spread = _shortfall(weights), "max(heading') - min(heading')"
    tolerance = settings.tolerance
    at_goal = f"{shortfall} < {tolerance!r} and {spread} <= {4 * tolerance!r} * {pull}"
    at_rest = f"{spread} <= 1e-10 * {pull} * {shortfall}"
    until = at_goal if settings.duration else f"({at_goal}) or {at_rest}"
    measures = {
        "is_at_goal": f"final({at_goal})",
        "is_at_rest": f"final({at_rest})",
        **_outcomes(settings, given),
    }
    of_agents = tuple(name for name, each in _READABLE.items() if name in given and each.dims)
    of_group = tuple(name for name, each in _READABLE.items() if name in given and not each.dims)
    law = WrittenLaw("\n".join(lines), ["heading"], until)
    return system_of(law, of_agents, of_group, (*measures.items(), *settings.measures), given)


def _outcomes(settings: Settings, given: tuple[str, ...]) -> dict[str, str]:
    measures = {
        "common_turn_rate": "final(mean(heading'))",
        "order_parameter": f"final({_order(1)})",
        "peak_turn_rate": "highest(max(abs(heading')))",
    }
    if settings.duration and {"noise", "detuning"} & set(given):
        window = f"{settings.duration / 2!r}, {settings.duration!r}"
        measures["mean_order_parameter"] = f"average({_order(1)}, {window})"
    if "closest_approach" in settings.measure:
        measures["closest_approach"] = "lowest(min(nearest))"
    return measures


def _order(m: int) -> str:
    return f"hypot(mean(speeds * cos({m} * heading)), mean(speeds * sin({m} * heading)))"


def _scatter(m: int) -> str:
    waves = (f"{wave}({m} * heading)" for wave in ("cos", "sin"))
    squares = (f"({wave} - sum(speeds * {wave}) / sum(speeds))^2" for wave in waves)
    return f"sqrt(mean(speeds^2 * ({' + '.join(squares)})))"


def _shortfall(weights: list[float]) -> str:
    """From the law's goal: harmonics of positive weight cancel, and the others agree."""
    weights = weights[:1] if weights[0] < 0 else weights
    each = [(_order if w > 0 else _scatter)(m) for m, w in enumerate(weights, 1) if w]
    return f"max({', '.join(each)})"


def _sum(terms: list[str]) -> str:
    """In halves, as a long chain would be nested too deeply."""
    half = len(terms) // 2
    return f"({_sum(terms[:half])} + {_sum(terms[half:])})" if half else terms[0]


def require_law_fits(
    settings: Settings, columns: Collection[str], read_elsewhere: Collection[str] = ()
) -> None:
    """Refuse any law, measures and links that do not fit members with these columns."""
    require_fitting(columns, settings.method, settings.is_written)
    if settings.is_written:
        settings.written_system(columns, read_elsewhere)
    elif settings.measures:
        system_for(settings, columns, agents=2)
