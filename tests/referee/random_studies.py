"""Random studies, each with what the oracle needs to find its true outcomes."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field

import formulas as f
import numpy as np
import phasebalance as pb
from formulas import Formula, heard, name
from oracle import Model, Window
from random_laws import AGENT_PARAMETERS, GROUP_PARAMETERS, RandomLaw

MEMBERS = 40
TICKS = 32  # in a duration


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {as_toml(each)}' for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


@dataclass
class Quantity:
    """A number of each member, which a requirement can bound."""

    kind: str
    text: str
    true_values: Callable  # of the oracle's run; NaN where it cannot tell
    over_time: str = ""  # with {} for a bound, another way to require that it lies below that

    def found_in(self, outcomes):
        """The product's values, from a dataset or from columns."""
        if self.text == "final_heading_2":
            return np.asarray(outcomes["final_heading"])[..., 1].ravel()
        values = np.asarray(outcomes[self.text.removeprefix("max(").removesuffix(")")])
        values = values.max(axis=-1).ravel() if "(" in self.text else values.ravel()
        return (
            np.where(np.isnan(values), np.inf, values) if self.kind == "settling_time" else values
        )


@dataclass
class Drawn:
    """`ranges` has the ends of each input's uniform distribution, by the dataset's name."""

    random: np.random.Generator
    file: dict = field(default_factory=lambda: {"agents": {}, "network": {}, "integration": {}})
    features: set = field(default_factory=set)
    ranges: dict = field(default_factory=dict)
    axis: tuple = ()  # the name of a link's number, and its values
    quantities: list = field(default_factory=list)
    model: Model | None = None
    end_of_run: Callable | None = None  # of the oracle's run, for each member
    lifetime: Quantity | None = None  # until a member diverges, as a share of its run

    def __post_init__(self):
        # In a narrow population all members crowd the bound.
        self.spread = self.pick([1, 1, 0.1, 1e-2, 1e-3, 1e-5])
        self.file |= {"samples": MEMBERS, "seed": int(self.random.integers(2**31))}

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def has(self, feature, chance):
        if self.random.random() < chance:
            self.features.add(feature)
        return feature in self.features

    def log_uniform(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def varied(self, column, low, high, agents=None):
        """The study's entry for an input that is drawn from somewhere in a range."""
        width = self.spread * (high - low)
        start = np.asarray(low + (high - low - width) * self.random.random(agents))
        self.ranges[column] = start, start + width
        entries = [{"uniform": [end, end + width]} for end in start.ravel().tolist()]
        return entries if agents else entries[0]

    def fixed(self, column, values):
        self.ranges[column] = np.asarray(values, float), np.asarray(values, float)
        return np.asarray(values).tolist()

    def fresh_inputs(self, count):
        """Members from the study's distributions, drawn without the product."""
        inputs = {
            name: self.random.uniform(low, high, (count, *low.shape))
            for name, (low, high) in self.ranges.items()
        }
        inputs |= {"noise_key": self.random.integers(2**52, size=count), "index": np.arange(count)}
        if self.axis:
            name, values = self.axis
            inputs[name] = np.repeat(values, count // len(values))
        return inputs

    def write(self, folder, **more):
        """The path of the study's file."""
        file = {key: value for key, value in (self.file | more).items() if value != {}}
        lines = [f"{key} = {as_toml(value)}\n" for key, value in file.items()]
        (folder / "study.toml").write_text("".join(lines), encoding="utf-8")
        if self.model.graph is not None:
            np.savetxt(folder / "graph.csv", self.model.graph, delimiter=",")
        return folder / "study.toml"

    def run(self, folder, **more):
        with pb.run(self.write(folder, **more), workers=1, progress=False) as result:
            return result.load()

    def inputs_of(self, result):
        """In the order of the members' indices."""
        grid = result["status"]
        inputs = self.fresh_inputs(grid.size)
        for column in inputs.keys() & result.variables.keys():
            values = result[column].broadcast_like(grid).transpose("sample", ...)
            values = values.transpose(..., "agent", missing_dims="ignore").values
            if values.size == inputs[column].size:
                inputs[column] = values.reshape(inputs[column].shape)
        return inputs

    def graph(self, agents, may_be_directed):
        """With the axes (listener, sender)."""
        if not self.has("graph", 0.6):
            return None
        ring = np.roll(np.eye(agents), 1, axis=1)
        matrix = np.maximum(ring, self.random.random((agents, agents)) < 0.2)
        if self.random.random() < 0.5:
            matrix = matrix * self.random.uniform(0.5, 1.5, matrix.shape).round(2)
        if may_be_directed and self.has("directed graph", 0.5):
            matrix[0] *= agents == 2 or self.random.random() < 0.5  # an agent may hear nobody
        else:
            matrix = np.maximum(matrix, matrix.T)
        np.fill_diagonal(matrix, 0)
        self.file["network"] |= {"graph": "graph.csv", "format": "matrix", "rows": "listeners"}
        return matrix

    def links(self, tick, radius):
        network = self.file["network"]
        for key in ("delay", "period"):
            spans = (tick * self.random.choice([1, 2, 3, 5], 2, replace=False)).tolist()
            if self.has(key, 0.5) and not self.axis and self.random.random() < 0.3:
                network[key], self.axis = {"values": spans}, (f"link_{key}", spans)
                self.file["samples"] //= 2
                self.file["paired"] = self.has("paired", 0.5)
            elif key in self.features:
                network[key] = self.fixed(f"link_{key}", spans[0])
        if "period" in network and self.has("loss", 0.6):
            network["loss"] = self.varied("link_loss", 0.1, 0.6)
            network["on_loss"] = self.model.on_loss = self.pick(["hold", "skip"])
        if radius and self.has("radius", 0.4):
            network["radius"] = self.varied("link_radius", radius / 2, 2 * radius)

    def method(self, is_smooth):
        """A step that is set may be coarse. Noise is drawn on it."""
        integration = self.file["integration"]
        if self.model.noise_places:
            if "built-in law" in self.features or self.has("own step", 0.3):
                integration["step"] = self.model.tick
            else:
                self.model.noise_ticks = TICKS
        elif is_smooth and self.has("taylor", 0.5):
            integration["method"] = "taylor"
            if self.has("own accuracy", 0.3):
                integration["accuracy"] = self.log_uniform(1e-9, 1e-3)
        elif self.has("own step", 0.2):
            integration["step"] = self.model.tick * self.random.uniform(0.2, 0.9)

    def measure(self, subject, moved, end_of_run):
        """Add a measure of a group's formula, or of a condition. Returns its window's end."""
        kind = self.pick(
            ["highest", "lowest", "average", "integral", "final", "first_time", "last_time"]
        )
        subject = moved if kind.endswith("time") else subject
        window = []
        if kind != "final" and self.random.random() < 0.5:
            window = (self.model.tick * TICKS * self.random.uniform([0, 0.5], [0.4, 1])).tolist()
        told, label = (
            "".join(f", {end}" for end in window),
            f"m{len(self.file.setdefault('measure', {}))}",
        )
        self.file["measure"][label] = f"{kind}({subject.text}{told})"

        def true_values(run):
            return getattr(Window(run, *(window or (0, end_of_run(run)))), kind)(subject)

        word = {"highest": "always", "lowest": "eventually"}.get(kind)
        over_time = (
            f"{word}({subject.text} < {{}}{told})" if word and "until" not in self.features else ""
        )
        self.quantities.append(Quantity(kind, label, true_values, over_time))
        self.features.add("measures")
        return max(window, default=0.0)


def draw(seed):
    drawn = Drawn(np.random.default_rng(seed))
    if drawn.has("written law", 0.55):
        with_written_law(drawn)
        if seed % 7 == 0:
            with_divergence(drawn, drawn.pick([1.1, 2]))
    else:
        drawn.features.add("built-in law")
        _built_in(drawn)
    return drawn


def with_written_law(drawn, sizes=(1, 2, 3, 3, 4, 5, 9)):
    agents, pace = drawn.pick(sizes), drawn.pick([1, 1, 0.01, 50])
    kinds = [drawn.has(*each) for each in (("corners", 0.3), ("holds", 0.25), ("noise", 0.15))]
    law = RandomLaw(drawn.random, pace, 0.15 / pace, *kinds)
    graph = drawn.graph(agents, may_be_directed=True) if agents > 1 else None
    drawn.model = Model(law.rates, agents, law.tick, TICKS, law.helpers, graph)
    drawn.model.noise_places = law.noise_places
    own = {state: drawn.varied(f"initial_{state}", -2, 2, agents) for state in law.states}
    own |= {each: drawn.varied(each, -1, 1.5, agents) for each in law.used(AGENT_PARAMETERS)}
    own["count"] = agents
    group = {each: drawn.varied(each, -1, 1.5) for each in law.used(GROUP_PARAMETERS)}
    drawn.file |= {"law": {"equations": law.equations}, "agents": own, "group": group}
    drawn.file["integration"]["duration"] = TICKS * law.tick
    if drawn.random.random() < 0.35:
        drawn.links(law.tick, 2.0 if "y" in law.states else None)
    drawn.method(not drawn.features & {"corners", "holds", "delay", "period", "radius"})

    def moved(distance):
        state = drawn.pick(law.states)
        return f.mean((name(state) - name(f"initial_{state}")) ** 2) > distance**2

    until, windows = moved(0.8) if drawn.has("until", 0.25) else None, [0.0]

    def end_of_run(run):
        if until is None or _lag(run, law):
            return run.end
        return np.clip(_settling_time(run, until, law), max(windows), run.end)

    if until:
        drawn.file["law"]["until"] = until.text
        time = Quantity(
            "settling_time", "settling_time", lambda run: _settling_time(run, until, law)
        )
        drawn.quantities.append(time)
    for _ in range(drawn.random.integers(3)):
        subjects = [law.state(), f.sin(law.state() + law.state()), f.absolute(law.state() - 0.3)]
        subjects += [f.rate(drawn.pick(law.states)), f.mean_j(heard(law.states[0]))]
        subjects += [f.nearest] * 2 * ("y" in law.states and agents > 1)
        subject = drawn.pick([f.mean, f.most, f.least])(drawn.pick(subjects))
        windows.append(drawn.measure(subject, moved(0.5), end_of_run))
    state = drawn.pick(law.states)

    def final(run):
        return Window(run, 0, end_of_run(run)).final(f.most(name(state)))

    drawn.quantities.append(Quantity("final state", f"max(final_{state})", final))
    drawn.end_of_run = end_of_run


def with_divergence(drawn, highest):
    """One more state, which nothing reads. From a start w it blows up at 1/w of the duration."""
    duration, others = drawn.file["integration"]["duration"], drawn.model.agents - 1
    drawn.file["law"]["equations"] += f"\nw' = w^2 / {duration}"
    drawn.file["agents"]["w"] = [{"uniform": [-1, highest]}] + [0] * others
    drawn.ranges["initial_w"] = np.array([-1.0] + [0] * others), np.array([highest] + [0] * others)

    def lifetime(run):
        start = run.constants["initial_w"].max(axis=(0, 1))
        return duration / np.maximum(start, 1e-9) / drawn.end_of_run(run)

    drawn.lifetime = Quantity("lifetime", "", lifetime)
    drawn.features.add("divergence")


def _lag(run, law):
    return max(run.delay, *law.lags["delay"]) + max(run.period, *law.lags["period"])


def _settling_time(run, until, law):
    whole = Window(run, 0, run.end)
    if not (lag := _lag(run, law)):
        return whole.first_time(until)
    time = whole.last_time(Formula("", lambda now: ~until.at(now)))
    # Delays within delays add up, and the oracle does not know which those are.
    unknown = np.where(run.end - time >= lag + sum(law.lags["delay"]) + run.delay, time, np.nan)
    return np.where(run.end - time >= lag, unknown, np.inf)


def _built_in(drawn):
    agents, pace = int(drawn.random.integers(2, 6)), drawn.pick([1, 1, 0.02, 30])
    law = drawn.pick(["balance", "balance", "sync", "sync", "splay"])
    weights = {"balance": [1], "sync": [-1], "splay": 1 / np.arange(1, agents // 2 + 1)}[law]
    has_duration, is_general = (
        drawn.has("duration", 0.55),
        law == "sync" or drawn.random.random() < 0.6,
    )
    graph = None
    if is_general and (has_duration or law == "sync"):
        graph = drawn.graph(agents, may_be_directed=has_duration)
    divisor = drawn.pick(["agents", "degree", "none"]) if graph is not None else "agents"
    drawn.file["network"]["normalise"] = divisor
    speeds, own = np.ones(agents), drawn.file["agents"]
    if is_general and drawn.has("speeds", 0.6):
        speeds[0] = drawn.pick([0.3, 1.2, agents])  # too fast for the others to balance
        speeds *= drawn.pick([0.1, 1, 10])
        own["speeds"] = speeds.tolist()
    drawn.fixed("speeds", speeds)
    gain, width = float(pace / speeds.prod() ** (2 / agents)), drawn.pick([0.3, 1.4, 3.1])
    own |= {"law": law, "gains": drawn.varied("gain", 0.6 * gain, 2 * gain, agents)}
    own["headings_rad"] = drawn.varied("initial_heading", -width, width, agents)
    hears = 1 - np.eye(agents) if graph is None else graph
    degrees = hears.sum(axis=1)
    shares = degrees / {"agents": agents, "degree": np.maximum(degrees, 1e-9), "none": 1}[divisor]
    strength = shares * speeds * speeds.max() * np.abs(weights).sum()
    tick = 1 / (2 * gain * strength.max() * len(weights)) / (2 if has_duration else 1)

    gap = heard("heading") - name("heading")
    pull = weights[0] * f.sin(gap) + (0.5 * f.sin(2 * gap) if len(weights) == 2 else 0)
    pull = pull * heard("speeds")
    sums = {"agents": f.sum_j(pull) / agents, "degree": f.mean_j(pull), "none": f.sum_j(pull)}
    rates = {"heading": -name("gain") * name("speeds") * sums[divisor]}
    drawn.model = Model(rates, agents, tick, TICKS if has_duration else 200, graph=graph)
    if drawn.has("positions", 0.5):
        places = drawn.random.uniform(-4, 4, (agents, 2)) * speeds.mean() / pace
        own["positions"] = places.tolist()
        for axis, turn, start in zip("xy", (f.cos, f.sin), places.T, strict=True):
            rates[axis] = name("speeds") * turn(name("heading"))
            drawn.fixed(f"initial_{axis}", start)
    omega = 0.0
    if has_duration:
        omega = _with_duration(drawn, is_general, speeds.mean() / pace)
    else:
        drawn.model.at_rest = lambda now: abs(now.rate("heading")).max(f.LISTENER) * tick < 1e-11
    tolerance = drawn.pick(
        [1e-2, 1e-2, 1e-6, 1e-9] if not has_duration else [0.2, 0.05, 1e-2, 1e-9]
    )
    drawn.file["integration"]["tolerance"] = tolerance = tolerance * float(min(speeds.mean(), 1))
    is_classic = law != "sync" and not drawn.features & {"speeds", "graph"}
    unsettling = {"detuning", "turn limit", "noise", "delay", "period", "radius", "slow control"}
    if not drawn.features & unsettling:
        goal = _imbalance(weights, None if is_classic else strength, omega) < tolerance
        _outcomes_of_settling(drawn, goal, omega)
    _other_outcomes(drawn, omega)
    rough = {"closest approach", "measures"} | unsettling - {"detuning"}
    drawn.method(not drawn.features & rough)


def _with_duration(drawn, is_general, length):
    """All that keeps a built-in law from coming to rest. Returns ω."""
    model, own = drawn.model, drawn.file["agents"]
    drawn.file["integration"]["duration"] = TICKS * model.tick
    omega = own["omega"] = drawn.pick([0.0, 0.1 / model.tick])
    steering = model.rates["heading"]
    if drawn.random.random() < 0.3:
        drawn.links(model.tick, 4 * length if "x" in model.rates else None)
    if drawn.has("slow control", 0.15):
        period, delay = own["control_period"], own["control_delay"] = 2 * model.tick, model.tick
        steering = f.delayed(f.held(steering, period), delay)
    rate = omega + steering
    if is_general and drawn.has("detuning", 0.4):
        own["detuning"] = drawn.varied(
            "detuning", -0.3 / model.tick, 0.3 / model.tick, model.agents
        )
        rate = rate + name("detuning")
        if drawn.has("no steering", 0.3):
            own["gains"] = drawn.fixed("gain", np.zeros(model.agents))
    if is_general and drawn.has("turn limit", 0.2):
        limit = own["max_turn_rate"] = 0.15 / model.tick
        rate = f.clip(rate, -limit, limit)
    model.helpers["turn_rate"] = model.rates["heading"] = rate
    if is_general and drawn.has("noise", 0.2):
        own["noise"], model.noise_places = drawn.pick([1e-5, 1e-2]) / model.tick, 1
        model.rates["heading"] = rate + np.sqrt(2 * own["noise"]).item() * f.white_noise(0)
    if drawn.random.random() < 0.3:
        subject = f.most(f.cos(name("heading") - f.mean(name("heading"))) * name("agent"))
        moved = f.most(f.absolute(name("heading") - name("initial_heading"))) > 0.2
        drawn.measure(subject, moved, lambda run: run.end)
    return omega


def _order(now, harmonic=1):
    phases = now.value("speeds") * np.exp(1j * harmonic * now.value("heading"))
    return phases.mean(f.LISTENER, keepdims=True)


def _imbalance(weights, strength, omega):
    """How far a group is from its law's goal. Its agents must also turn alike."""

    def at(now):
        speeds = now.value("speeds")
        if weights[0] > 0:
            shortfall = np.max([abs(_order(now, m + 1)) for m in range(len(weights))], axis=0)
        else:
            scatter = speeds * abs(np.exp(1j * now.value("heading")) - _order(now) / speeds.mean())
            shortfall = np.sqrt((scatter**2).mean(f.LISTENER, keepdims=True))
        if strength is None:
            return shortfall
        coupling = (now.value("gain") * strength[:, None, None]).max(f.LISTENER)
        rates = now.run.model.rates["heading"].at(now)
        return np.maximum(shortfall, np.ptp(rates, f.LISTENER, keepdims=True) / (4 * coupling))

    return Formula("", at)


def _if_at_rest(drawn, run, values):
    """With no duration an outcome is the limit, which a slow member has not reached."""
    if "duration" in drawn.features:
        return values
    rates = np.abs(run.last_stage.rate("heading")).max(axis=(0, 1))
    return np.where(rates * drawn.model.tick < 1e-10, values, np.nan)


def _final_headings(run, omega):
    return run.at(np.full((1, run.members), run.end)).value("heading")[0, :, 0] - omega * run.end


def _outcomes_of_settling(drawn, goal, omega):
    def settling_time(run):
        whole = Window(run, 0, run.end)
        time = whole.first_time(goal)
        if "duration" in drawn.features:  # a group that has left its goal again has not settled
            return np.where(whole.final(goal), time, np.inf)
        return np.where(time < np.inf, time, _if_at_rest(drawn, run, time))

    def direction(run):
        lowest = run.constants["initial_heading"][:, 0].argmin(axis=0)
        heading = _final_headings(run, omega)[lowest, np.arange(run.members)]
        return _if_at_rest(drawn, run, heading)

    drawn.quantities += [Quantity("settling_time", "settling_time", settling_time)] * 2
    drawn.quantities.append(Quantity("reference_direction", "reference_direction", direction))


def _other_outcomes(drawn, omega):
    model, order = drawn.model, Formula("", lambda now: abs(_order(now)))
    turn_rate = f.most(f.absolute(f.rate("heading")))

    def add(kind, true_values, text=None):
        values = lambda run: _if_at_rest(drawn, run, true_values(run))  # noqa: E731
        drawn.quantities.append(Quantity(kind, text or kind, values))

    add("final_heading", lambda run: _final_headings(run, omega)[1], "final_heading_2")
    add("peak_turn_rate", lambda run: Window(run, 0, run.end).highest(turn_rate))
    if "duration" in drawn.features:
        add("order_parameter", lambda run: Window(run, 0, run.end).final(order))
    if drawn.features & {"detuning", "noise"}:
        add("mean_order_parameter", lambda run: Window(run, run.end / 2, run.end).average(order))
        drawn.quantities += drawn.quantities[-1:] * 3
    if "x" in model.rates and "duration" in drawn.features:
        add("final_x", lambda run: Window(run, 0, run.end).final(f.most(name("x"))), "max(final_x)")
    if "x" in model.rates and drawn.has("closest approach", 0.6):
        drawn.file["integration"]["measure"] = ["closest_approach"]
        for _ in range(3):
            add(
                "closest_approach", lambda run: _closest_approach(run, "duration" in drawn.features)
            )


def _closest_approach(run, has_duration):
    """A group that has come to rest flies on along straight lines."""
    closest = Window(run, 0, run.end).lowest(f.least(f.nearest))
    if has_duration:
        return closest
    now = run.at(np.full((1, run.members), run.end))
    place = (now.value("x") + 1j * now.value("y"))[0, :, 0]
    velocity = (now.value("speeds") * np.exp(1j * now.value("heading")))[0, :, 0]
    first, second = np.triu_indices(run.model.agents, 1)
    apart, parting = place[first] - place[second], velocity[first] - velocity[second]
    ahead = apart * np.exp(-1j * np.angle(parting))
    nears = (ahead.real < 0) & (abs(parting) > 1e-6 * abs(velocity[first]))
    return np.minimum(closest, np.where(nears, abs(ahead.imag), abs(apart)).min(axis=0))
