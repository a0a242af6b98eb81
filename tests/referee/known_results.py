"""Laws whose outcomes are known in closed form, for any integrator."""

from dataclasses import dataclass, field

import networkx as nx
import numpy as np
from phasebalance.language.law import WrittenLaw
from phasebalance.model.columns import Status
from phasebalance.model.graph import as_graph
from phasebalance.model.noise import noise_keys
from phasebalance.model.settings import Settings
from scipy.optimize import brentq

RANDOM = np.random.default_rng(1)
CONSENSUS = "x' = sum_j(x_j - x)"


@dataclass
class Case:
    """One law. `expected` is by the name of an outcome, or else by the text of a measure."""

    equations: str
    agents: dict
    duration: float
    expected: dict
    group: dict = field(default_factory=dict)
    graph: object = None
    until: str | None = None
    on_loss: str = "hold"
    members: int = 1
    precision: float = 0.0  # where the expected values are themselves only near

    def outcomes(self, integrate, **options):
        law = WrittenLaw(self.equations, until=self.until)
        names = {text: f"m{n}" for n, text in enumerate(self.expected) if "(" in text}
        settings = Settings(
            law,
            duration=self.duration,
            agent_parameters=tuple(name for name in self.agents if name not in law.states),
            group_parameters=tuple(self.group),
            measures=tuple((name, text) for text, name in names.items()),
            graphs=() if self.graph is None else (as_graph(self.graph),),
            on_loss=self.on_loss,
            **options,
        )
        shape = (self.members, max(np.shape(np.atleast_1d(v))[-1] for v in self.agents.values()))
        columns = {
            f"initial_{name}" if name in law.states else name: np.full(shape, values, float)
            for name, values in self.agents.items()
        }
        columns |= {name: np.full(self.members, value, float) for name, value in self.group.items()}
        if "noise(" in self.equations or "link_loss" in self.group:
            columns["noise_key"] = noise_keys(0, np.arange(self.members))
        outcomes = integrate(columns, settings)
        return outcomes | {text: outcomes[name] for text, name in names.items()}

    def check(self, integrate, within, **options):
        outcomes, within = self.outcomes(integrate, **options), max(within, self.precision)
        for name, value in self.expected.items():
            found = outcomes[name][0].astype(float)
            np.testing.assert_allclose(found, value, rtol=within, atol=within, err_msg=name)


def circular_formation():
    equations = """
        heading' = omega * (1 + K * (dx * cos(heading) + dy * sin(heading)))
        x' = cos(heading)
        y' = sin(heading)
        dx = x - mean(x)
        dy = y - mean(y)
    """
    agents = dict(zip(("heading", "x", "y"), RANDOM.uniform(-3, 3, (3, 5)), strict=True))
    expected = {"final(hypot(dx, dy))": 2, "final(hypot(mean(x'), mean(y')))": 0}
    return Case(equations, agents | {"K": 0.5}, 300, expected, {"omega": 0.5}, precision=1e-7)


def cyclic_pursuit(count, density):
    equations = """
        heading' = K * sum_j(wrap(atan2(y_j - y, x_j - x) - heading))
        x' = cos(heading)
        y' = sin(heading)
    """
    around = 2 * np.pi * density * np.arange(count) / count + RANDOM.normal(0, 0.02, count)
    radius = count / (2 * np.pi * density)
    agents = {"heading": around + np.pi / 2, "x": np.cos(around), "y": np.sin(around), "K": 2}
    hears_the_next = np.roll(np.eye(count), 1, axis=0)
    expected = {"final(hypot(x - mean(x), y - mean(y)))": radius}
    return Case(equations, agents, 150, expected, graph=hears_the_next, precision=1e-6)


def sakaguchi():
    equations = "a' = omega + K / N * sum_j(sin(a_j - a - alpha))"
    expected = {"final(a')": 1 - 2 * np.sin(0.4) * 5 / 6, "final(max(a) - min(a))": 0}
    group = {"omega": 1, "K": 2, "alpha": 0.4}
    return Case(equations, {"a": RANDOM.uniform(-1, 1, 6)}, 20, expected, group)


def swing(coupling):
    """On this path the largest flow is 0.6."""
    equations = "a' = w\nw' = (P + K * sum_j(sin(a_j - a)) - d * w) / m"
    damping = np.array([1.0, 2, 1.5, 1])
    power = 0.1 * damping + [0.2, 0.4, -0.5, -0.1]
    agents = {"a": 0, "w": 0, "m": [0.3, 0.2, 0.4, 0.3], "d": damping, "P": power}
    expected = {"always(max(w) - min(w) < 1e-4, 150, 200)": coupling > 0.6}
    if coupling > 0.6:
        expected |= {"final_w": 0.1, "final(sin(a_2 - a_3))": 0.6 / coupling}
    return Case(equations, agents, 200, expected, {"K": coupling}, nx.path_graph(4))


def cucker_smale(parting):
    equations = "x' = v\nv' = K / N * sum_j((v_j - v) / (1 + (x_j - x)^2))"
    room = np.pi / 2 - np.arctan(0.5)
    # The speed of parting plus K atan(gap) is constant.
    expected = {"final(v_2 - v_1 + atan(x_2 - x_1))": parting + np.arctan(0.5)}
    if parting < room:
        expected["final(x_2 - x_1)"] = np.tan(np.arctan(0.5) + parting)
    expected["final(v_2 - v_1 < 0.01)"] = parting < room
    return Case(equations, {"x": [0, 0.5], "v": [0, parting]}, 100, expected, {"K": 1})


def swarmalators():
    equations = """
        pull = 1 + J * cos(a_j - a) - 1 / ((x_j - x)^2 + (y_j - y)^2)
        x' = sum_j((x_j - x) * pull) / N
        y' = sum_j((y_j - y) * pull) / N
        a' = sum_j(sin(a_j - a) / hypot(x_j - x, y_j - y)) / N
    """
    agents = dict(zip("xya", RANDOM.uniform(-1, 1, (3, 4)), strict=True))
    expected = {"final(mean((x - mean(x))^2 + (y - mean(y))^2))": 3 / (8 * 1.5)}
    return Case(equations, agents, 60, expected, {"J": 0.5})


def delayed_consensus(share_of_margin):
    equations = "x' = sum_j(x_j - delayed(x, link_delay))"
    start, is_stable = np.array([0.0, 1, 0, 2, -1]), share_of_margin < 1
    expected = {"always(max(x) - min(x) < 1, 20, 25)": is_stable, "final(mean(x))": start.mean()}
    group = {"link_delay": 0.4341574 * share_of_margin}
    return Case(equations, {"x": start}, 25, expected, group, nx.cycle_graph(5))


def delayed_neighbours(delay):
    frequency = brentq(lambda value: value - 1 + 0.8 * np.sin(value * delay), 0, 1)
    agents, expected = {"a": [0, 0.3, -0.2, 0.5]}, {"final(a')": frequency}
    equations, group = "a' = 1 + 0.8 * mean_j(sin(a_j - a))", {"link_delay": delay}
    return Case(equations, agents, 40, expected, group, nx.cycle_graph(4))


def sampled_consensus(period):
    """The margin is at a period of 0.5528."""
    start, laplacian = np.array([0.0, 1, 0, 2, -1]), nx.laplacian_matrix(nx.cycle_graph(5))
    end = np.linalg.matrix_power(np.eye(5) - period * laplacian.toarray(), 30) @ start
    equations, group = "x' = sum_j(x_j - held(x, link_period))", {"link_period": period}
    return Case(equations, {"x": start}, 30 * period, {"final_x": end}, group, nx.cycle_graph(5))


def sensing_radius(share_of_need):
    equations = "a' = sum_j(sin(a_j - a)) / 2\nx' = cos(a)\ny' = sin(a)"
    need = 2 * np.arctanh(np.sin(1.0))
    gap = max(0.0, 2 * np.arcsin(np.tanh(need * (1 - share_of_need) / 2)))
    agents, group = {"a": [-1, 1], "x": 0, "y": 0}, {"link_radius": need * share_of_need}
    return Case(equations, agents, 25, {"final(a_2 - a_1)": gap}, group)


OSCILLATOR = "x' = v\nv' = -x"
DECAY = "x' = -K * x"
CASES = {
    "circular formation": circular_formation(),
    "cyclic pursuit": cyclic_pursuit(4, 1),
    "cyclic pursuit of a star": cyclic_pursuit(7, 2),
    "sakaguchi": sakaguchi(),
    "swing, locked": swing(0.65),
    "swing, slipping": swing(0.59),
    "cucker-smale, flocking": cucker_smale(0.5),
    "cucker-smale, parting": cucker_smale(1.15),
    "swarmalators": swarmalators(),
    "measures": Case(
        OSCILLATOR,
        {"x": 0, "v": [1, 2]},
        7,
        {
            "highest(x)": [1, 2],
            "lowest(x, 1, 4)": np.sin(4) * np.array([1, 2]),
            "lowest(max(abs(x - 0.6)))": 0.2,
            "highest(x') - lowest(v')": [2, 4],
            "integral(abs(x), 0, 2 * pi)": [4, 8],
            "average(x > 1.5, 0, pi)": [0, 1 - 2 * np.arcsin(0.75) / np.pi],
            "first_time(x > 1.5)": [np.inf, np.arcsin(0.75)],
            "last_time(x < -1.5, 1, 7)": [1, 2 * np.pi - np.arcsin(0.75)],
            "always(x < 1.5)": [True, False],
            "eventually(min(x) > 0.9 and t > 1, 1, 2)": True,
        },
    ),
    "a quick pass": Case(
        "x' = u\ny' = 0",
        {"x": [-1e4, 1.2345e4, 0, 0], "y": [0, 0.25, 50, 51], "u": [1e3, -1e3, 0, 0]},
        100,
        {"lowest(min(nearest))": 0.25, "eventually(nearest < 0.3)": [1, 1, 0, 0]},
    ),
    "until": Case(
        DECAY,
        {"x": 1, "K": [1, 2]},
        50,
        {"settling_time": 3, "final_x": np.exp([-3, -6]), "status": Status.SETTLED},
        until="x < exp(-3)",
    ),
    "until, and a later window": Case(
        DECAY,
        {"x": 1, "K": 1},
        50,
        {"settling_time": 1, "final_x": np.exp(-4), "highest(x, 2, 4)": np.exp(-2)},
        until="x < exp(-1)",
    ),
    "until, not met": Case(
        DECAY, {"x": 1, "K": 1}, 2, {"settling_time": np.nan, "status": 2}, until="x < 0.1"
    ),
    "a blow-up": Case(
        "x' = x^2", {"x": 1}, 2, {"status": Status.DIVERGED, "final_x": np.nan, "always(x > 0)": 0}
    ),
    "a root of a negative number": Case(
        "x' = -1\ny' = sqrt(x)", {"x": 1, "y": 0}, 2, {"status": Status.DIVERGED}
    ),
    "a delay": Case("x' = -delayed(x, 1)", {"x": 1}, 3, {"final_x": -1 / 6}),
    "each agent's own delay": Case(
        "x' = -delayed(x, tau)",
        {"x": 1, "tau": [0, 1, 2, 7]},
        3,
        {"final_x": [np.exp(-3), -1 / 6, -1.5, -2]},
    ),
    "time before the start": Case("x' = delayed(t, 2)", {"x": 0}, 3, {"final_x": -1.5}),
    "each agent's own hold": Case(
        "x' = -held(x, h)", {"x": 1, "h": [0.5, 0.3]}, 3, {"final_x": [0.5**6, 0.7**10]}
    ),
    "a delayed hold": Case("x' = -delayed(held(x, 1), 0.5)", {"x": 1}, 3, {"final_x": -0.5 + 0.25}),
    "settling means staying": Case(
        "s' = 1\nx' = delayed(cos(s), 1)",
        {"s": 0, "x": -1},
        6,
        {"settling_time": 1 + np.pi, "final_x": np.sin(5)},
        until="x < 0",
    ),
    "delays within delays make the stay longer": Case(
        "s' = 1\nx' = -1 + 0.001 * delayed(delayed(s, 1), 1)",
        {"s": 0, "x": 4.5},
        6,
        {"status": Status.UNSETTLED},
        until="x < 0",
    ),
    "a delayed time is no memory": Case(
        "x' = delayed(t, 1)", {"x": 0}, 6, {"settling_time": 0.5}, until="x < -0.375"
    ),
    "delayed consensus, stable": delayed_consensus(0.95),
    "delayed consensus, unstable": delayed_consensus(1.05),
    "delayed neighbours": delayed_neighbours(0.7),
    "a delay far shorter than a step": delayed_neighbours(1e-4),
    "sampled consensus, stable": sampled_consensus(0.54),
    "sampled consensus, unstable": sampled_consensus(0.57),
    "in range": sensing_radius(1.02),
    "out of range": sensing_radius(0.7),
    "neighbours in range are counted": Case(
        "x' = u\ny' = 0\nn' = sum_j(1)",
        {"x": [0, 5], "y": 0, "u": [1, 0], "n": 0},
        10,
        {"final_n": 4, "first_time(sum_j(1) > 0)": 3},
        {"link_radius": 2},
    ),
    "a hold from before the first message": Case(
        "x' = delayed(held(sum_j(1), 1), 0.5)",
        {"x": [0, 0]},
        3,
        {"final_x": 0.5},
        {"link_period": 1, "link_loss": 1},
        on_loss="skip",
    ),
    "late messages": Case(
        "x' = 1\nsum_heard' = sum_j(x_j)",
        {"x": [1, 1], "sum_heard": 0},
        3,
        {"final_sum_heard": 1.25 * 1 + 1 * 2 + 0.75 * 3, "final(sum_j(x_j))": 4},
        {"link_period": 1, "link_delay": 0.25},
    ),
}
