"""The built-in laws, written in the users' own language."""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache

from phasebalance.language.law import System, WrittenLaw, system_of
from phasebalance.language.syntax import BuiltInText
from phasebalance.model.settings import Settings, require_fitting_links
from phasebalance.model.variables import PARAMETERS, turn_rate
from phasebalance.tolerances import ROUNDING, SPREAD_AT_REST

_READABLE = {
    name: each
    for name, each in PARAMETERS.items()
    if (each.key or each.dims) and not (each.is_applied or name.startswith("initial_"))
}
"""The parameters that the equations and the measures may read."""
_OVER_NEIGHBOURS = {"agents": "sum_j({}) / N", "degree": "mean_j({})", "none": "sum_j({})"}


def system_for(
    settings: Settings,
    columns: Collection[str],
    agents: int,
    is_noisy: bool = False,
    at_steps: bool = False,
) -> System:
    """Write a built-in law, for members with these columns.

    Beside the settings' own, its measures are the outcomes that need one, and `is_at_goal`,
    `is_at_rest` and `common_turn_rate`. Without a duration, `until` also holds for a group at rest.
    With `at_steps`, the settling time and the peak turn rate are not sought between the steps, and
    the headings are in the turning frame, where the law is the same in it.
    """
    given = [name for name in (*_READABLE, "initial_x") if name in columns]
    return _system(settings, (*given, *["white_noise"] * is_noisy), agents, at_steps)


def is_in_turning_frame(system: System) -> bool:
    return bool(system.read_at_steps) and _is_isotropic(system.parameters, "x" in system.rates)


def _is_isotropic(given: Collection[str], has_positions: bool) -> bool:
    """Whether the law reads only differences of headings, and so is the same in any frame."""
    return not has_positions and "heading" not in turn_rate("", given)


@lru_cache(maxsize=64)
def _system(settings: Settings, given: tuple[str, ...], agents: int, at_steps: bool) -> System:
    weights = settings.weights(agents).tolist()
    frame = "omega" if at_steps and _is_isotropic(given, "initial_x" in given) else "0"
    rate = _turn_rate(settings, given, weights, frame)
    lines = [
        f"heading' = {rate}",
        *(["x' = speeds * cos(heading)", "y' = speeds * sin(heading)"] * ("initial_x" in given)),
        *(["speeds = 1"] * ("speeds" not in given)),
    ]
    first_rate = rate.replace("heading", "initial_heading").replace("white_noise()", "0")
    until, measures = _endings(settings, given, weights, first_rate)
    measures |= _outcomes(settings, given, frame)
    system = system_of(
        WrittenLaw(BuiltInText("\n".join(lines)), ["heading"], BuiltInText(until)),
        tuple(name for name, each in _READABLE.items() if name in given and each.dims),
        tuple(name for name, each in _READABLE.items() if name in given and not each.dims),
        (*((name, BuiltInText(text)) for name, text in measures.items()), *settings.measures),
        given,
    )
    if not at_steps:
        return system
    # The Taylor method's steps are too long for the trapezium rule.
    averages = ["mean_order_parameter"] * (settings.method != "taylor")
    return replace(system, read_at_steps=("settling_time", "peak_turn_rate", *averages))


def _turn_rate(settings: Settings, given: tuple[str, ...], weights: list[float], frame: str) -> str:
    """In a frame that turns at the rate `frame`."""
    waves = [
        f"{weight!r} * sin({m} * (heading_j - heading))"
        for m, weight in enumerate(weights, 1)
        if weight
    ]
    heard = _OVER_NEIGHBOURS[settings.normalise].format(f"speeds_j * {_sum(waves)}")
    acting = set(given)
    if frame == "omega" and "max_turn_rate" not in given:  # adding and taking it would lose digits
        acting, frame = acting - {"omega"}, "0"
    if "white_noise" not in given:
        acting -= {"noise"}
    return f"{turn_rate(f'-gain * speeds * {heard}', acting)} - {frame}"


def _endings(
    settings: Settings, given: tuple[str, ...], weights: list[float], first_rate: str
) -> tuple[str, dict[str, str]]:
    """The condition on which a member stops, and the measures that tell how it has ended.

    A group that only passes through its goal has not met it. One is at rest if its agents turn
    alike, which the nearness of the goal does not explain, and it is not just leaving a saddle.
    """
    heard = _OVER_NEIGHBOURS[settings.normalise].format("sign(link_weight)")
    pull = f"({sum(map(abs, weights))!r} * max(speeds) * max(abs(gain * speeds * {heard})))"
    shortfall, tolerance = _shortfall(weights), settings.tolerance
    spread = "(max(heading') - min(heading'))"
    rounding = f"{2 * ROUNDING!r} * ((1 + 2 * mean(abs(heading))) * {pull} + abs(max(heading')))"
    allowed = f"({4 * tolerance!r} * {pull} + {rounding})"
    at_goal = f"{shortfall} < {tolerance!r} and {spread} <= {allowed}"
    if settings.method == "taylor":  # its steps are long, and within one this margin is a line
        excess = f"max({shortfall} / {tolerance!r}, {spread} / ({allowed} + 1e-300), 1e-300)"
        at_goal = f"log({excess}) < 0"

    def at_rest(slack: int) -> str:
        has_slowed = f"{spread} < {slack} * (max({first_rate}) - min({first_rate}))"
        is_slow = f"{spread} <= {slack * tolerance!r} * {pull} and {has_slowed}"
        is_far = f"{spread} <= {slack * SPREAD_AT_REST!r} * {pull} * {shortfall}"
        return f"{is_far} and ({is_slow} or {spread} <= {slack} * {rounding})"

    # One that has stopped at rest must not seem otherwise at its end, for rounding.
    rests = at_rest(slack=1 if settings.duration else 2)
    measures = {"is_at_goal": f"final({at_goal})", "is_at_rest": f"final({rests})"}
    return at_goal if settings.duration else f"{at_goal} or {at_rest(1)}", measures


def _outcomes(settings: Settings, given: tuple[str, ...], frame: str) -> dict[str, str]:
    order = f"sqrt({_squared_order(1)})"
    measures = {
        "common_turn_rate": f"final(mean(heading')) + {frame}",
        "order_parameter": f"final({order})",
        "peak_turn_rate": f"highest(max(max(heading') + {frame}, -min(heading') - {frame}))",
    }
    if settings.duration and {"noise", "detuning"} & set(given):
        measures["mean_order_parameter"] = f"average({order}, {settings.duration / 2!r})"
    if "closest_approach" in settings.measure:
        measures["closest_approach"] = "lowest(min(nearest))"
    return measures


def _squared_order(m: int) -> str:
    return f"mean(speeds * cos({m} * heading))^2 + mean(speeds * sin({m} * heading))^2"


def _scatter(m: int) -> str:
    waves = (f"{wave}({m} * heading)" for wave in ("cos", "sin"))
    squares = (f"({wave} - sum(speeds * {wave}) / sum(speeds))^2" for wave in waves)
    return f"mean(speeds^2 * ({' + '.join(squares)}))"


def _shortfall(weights: list[float]) -> str:
    """From the law's goal: harmonics of positive weight cancel, and the others agree."""
    weights = weights[:1] if weights[0] < 0 else weights
    each = [(_squared_order if w > 0 else _scatter)(m) for m, w in enumerate(weights, 1) if w]
    return f"sqrt(max({', '.join(each)}))"


def _sum(terms: list[str]) -> str:
    """In halves, as a long chain would be nested too deeply."""
    half = len(terms) // 2
    return f"({_sum(terms[:half])} + {_sum(terms[half:])})" if half else terms[0]


def require_law_fits(
    settings: Settings, columns: Collection[str], read_elsewhere: Collection[str] = ()
) -> None:
    """Refuse any law, measures and links that do not fit members with these columns."""
    require_fitting_links(columns, settings.method, settings.is_written)
    if settings.is_written:
        settings.written_system(columns, read_elsewhere)
    elif settings.measures:
        system_for(settings, columns, agents=2)
