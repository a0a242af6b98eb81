"""The record that describes a variable, and the table of those that the built-in laws have.

A written law's variables are the same records, made from its text. The keys of a study, a table's
columns, `--vary`, the flags of `simulate`, the checks of a value and a result's variables all
follow from them. So a new term of the built-in laws is one more entry of `VEHICLE_PARAMETERS`.

Nothing heavy is imported here, since the command line reads the table for `--help`.
"""

from collections.abc import Collection
from typing import Any, Literal, NamedTuple

from phasebalance.tolerances import LARGEST_FACTOR, LARGEST_HEADING

EACH, PATH = ("agent",), ("time", "agent")
SETTINGS_HASH = "settings_hash"  # an attribute, and with each member a variable
NODE_LABEL = "agent_label"  # the coordinate that holds the labels of a graph's nodes


class Variable(NamedTuple):
    """One start, parameter or outcome of a member."""

    long_name: str
    units: str = "1"
    dims: tuple[str, ...] = ()  # after the member's own
    is_condition: bool = False
    is_required: bool = False  # of every result with members

    # Of a start or a parameter
    key: str | None = None  # in a study, with its section; an angle's also takes _deg or _rad
    neutral: float | None = None  # the value that is as if none were given
    allowed: Literal["any", "positive", "not negative", "chance", "fraction"] = "any"
    largest: float | None = None  # in size, where the usual limit is too wide
    term: str = ""  # what it makes of the {steering}, or of the whole turn {rate}
    is_attribute: bool = False  # where all members share it
    is_applied: bool = False  # to another parameter, so that a member is whole without it

    # Of an outcome
    is_summarised: bool = False  # a summary keeps its moments and its quantiles
    is_limit: bool = False  # with no duration it is of all time, so that stopping is an error
    needs_settling: bool = False  # it means nothing while the group moves on

    @property
    def section(self) -> str:
        return str(self.key).partition(".")[0]

    @property
    def key_in_section(self) -> str:
        return str(self.key).partition(".")[2]

    @property
    def is_angle(self) -> bool:
        return self.units == "rad"

    def is_neutral(self, given: Any) -> bool:
        """Whether a value is as if it were not given, and so costs no time and no variable."""
        return given is None or (isinstance(given, int | float) and given == self.neutral)


def _under_agents(**parameters: Variable) -> dict[str, Variable]:
    """Parameters whose keys under [agents] are their own names."""
    return {name: each._replace(key=f"agents.{name}") for name, each in parameters.items()}


# The order of the parameters is that of a study's draws and axes, so stored results depend on it.

PAPER_PARAMETERS = {
    "initial_heading": Variable(
        "initial heading",
        "rad",
        EACH,
        is_required=True,
        key="agents.headings",
        largest=LARGEST_HEADING,
    ),
    "gain": Variable(
        "gain, with any error applied", "s-1", EACH, is_required=True, key="agents.gains"
    ),
    "nominal_gain": Variable("gain before its error", "s-1", EACH),
    **_under_agents(
        gain_scale=Variable("factor on all gains", is_applied=True),
        gain_error=Variable(
            "largest relative error of a gain", allowed="fraction", is_attribute=True
        ),
        omega=Variable("common turn rate", "rad s-1", term="omega + {rate}", is_attribute=True),
    ),
    "initial_x": Variable("initial x position", "m", EACH, key="agents.positions"),
    "initial_y": Variable("initial y position", "m", EACH, key="agents.positions"),
}
"""Those of arXiv:1605.08958, which the tuned kernel serves."""

VEHICLE_PARAMETERS = _under_agents(
    detuning=Variable(
        "own turn rate, beside the common one", "rad s-1", EACH, neutral=0, term="detuning + {rate}"
    ),
    speeds=Variable("speed", "m s-1", EACH, neutral=1, allowed="positive", largest=LARGEST_FACTOR),
    max_turn_rate=Variable(
        "limit on the turn rate",
        "rad s-1",
        allowed="positive",
        term="clip({rate}, -max_turn_rate, max_turn_rate)",
    ),
    noise=Variable(
        "diffusion constant of a heading",
        "rad2 s-1",
        neutral=0,
        allowed="not negative",
        term="{rate} + sqrt(2 * noise) * white_noise()",
    ),
)
"""How real vehicles differ from the paper's."""

CONTROL_PARAMETERS = _under_agents(
    control_period=Variable(
        "time between samples of the steering",
        "s",
        allowed="positive",
        term="held({steering}, control_period)",
    ),
    control_delay=Variable(
        "time until the steering is applied",
        "s",
        neutral=0,
        allowed="not negative",
        term="delayed({steering}, control_delay)",
    ),
)

LINK_PARAMETERS = {
    "link_delay": Variable(
        "age of what an agent hears", "s", key="network.delay", neutral=0, allowed="not negative"
    ),
    "link_period": Variable("time between messages", "s", key="network.period", allowed="positive"),
    "link_loss": Variable(
        "chance that a message is lost", key="network.loss", neutral=0, allowed="chance"
    ),
    "link_radius": Variable(
        "distance within which a link counts", "m", key="network.radius", allowed="not negative"
    ),
}

COMMON_PARAMETERS = LINK_PARAMETERS | {
    "noise_key": Variable("number from which the member's noise follows"),
    "graph_index": Variable("which of the graphs the member has"),
}
"""What a member may be given under any law."""

PARAMETERS = PAPER_PARAMETERS | VEHICLE_PARAMETERS | CONTROL_PARAMETERS | COMMON_PARAMETERS
"""What a member of a built-in law may be given, as against what becomes of it."""

OUTCOMES = {
    "final_heading": Variable(
        "final heading in the turning frame, not wrapped",
        "rad",
        EACH,
        is_required=True,
        is_limit=True,
    ),
    "reference_direction": Variable(
        "final heading of the agent that started lowest",
        "rad",
        is_required=True,
        is_limit=True,
        needs_settling=True,
    ),
    "order_parameter": Variable(
        "last magnitude of the order parameter", is_required=True, is_limit=True
    ),
    "settling_time": Variable("time at which the tolerance was met", "s"),
    "order_kept": Variable(
        "whether the final cyclic order is the initial one",
        is_condition=True,
        is_required=True,
        is_limit=True,
        needs_settling=True,
    ),
    "peak_turn_rate": Variable(
        "largest turn rate of any agent", "rad s-1", is_required=True, is_limit=True
    ),
    "centroid_x": Variable(
        "final x position of the centroid", "m", is_limit=True, needs_settling=True
    ),
    "centroid_y": Variable(
        "final y position of the centroid", "m", is_limit=True, needs_settling=True
    ),
    "final_x": Variable("final x position", "m", EACH),
    "final_y": Variable("final y position", "m", EACH),
    "heading": Variable("heading in the fixed frame, not wrapped", "rad", PATH),
    "x": Variable("x position", "m", PATH),
    "y": Variable("y position", "m", PATH),
    "mean_order_parameter": Variable(
        "mean magnitude of the order parameter, in the second half", is_summarised=True
    ),
    "closest_approach": Variable(
        "least distance between two agents", "m", is_summarised=True, is_limit=True
    ),
}

ANY_LAW = {
    "status": Variable("how the member ended", is_required=True),
    **COMMON_PARAMETERS,
    SETTINGS_HASH: Variable("hash of the law, the graphs and the settings of the member's run"),
    "index": Variable("index of the member in its study"),
    "precision": Variable("relative rounding of the stored values, where coarser than float64"),
}

CONSTANTS = {name: each for name, each in PARAMETERS.items() if each.is_attribute}

VARIABLES = {
    **PARAMETERS,
    **OUTCOMES,
    **{
        f"constant_{name}": Variable(f"{each.long_name}, as in the attribute", each.units)
        for name, each in CONSTANTS.items()
    },
    **ANY_LAW,
}
"""All of the built-in laws. Use `dataset.variables_of` wherever the law may be another."""


def turn_rate(steering: str, given: Collection[str]) -> str:
    """The text of a built-in law's turn rate: its steering, within each given parameter's term."""
    text = steering
    for place in ("{steering}", "{rate}"):
        for name, parameter in PARAMETERS.items():
            if name in given and place in parameter.term:
                text = parameter.term.replace(place, text)
    return text
