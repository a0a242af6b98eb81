"""The commands about one group: `simulate`, `replay` and `design`."""

import json
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

import phasebalance as pb
from phasebalance import theory
from phasebalance.analysis.replay import with_noise_key
from phasebalance.claims.batch import Batch
from phasebalance.errors import InputError, StudyWarning
from phasebalance.model.built_in import describe, ensemble
from phasebalance.model.columns import Status, select
from phasebalance.model.dataset import is_summary, is_written, settings_of, summarised_names
from phasebalance.model.graph import Graph, descriptions, doubts
from phasebalance.model.inputs import relative_error
from phasebalance.model.settings import IMPERFECTIONS, parameters
from phasebalance.model.variables import VEHICLE_PARAMETERS
from phasebalance.simulation.accuracy import estimate
from phasebalance.simulation.api import simulate_with_paths
from phasebalance.storage.atomic import require_writable
from phasebalance.storage.members import Reader
from phasebalance.storage.result_file import (
    open_file,
    open_unchunked,
    require_place_for_result,
    write_dataset,
)
from phasebalance.study.files import parse
from phasebalance.study.member_file import member_as_study
from phasebalance.study.network import (
    build_graphs,
    graph_from_list,
    graphs_in_files,
    notes_on_network,
    wanted_graphs,
)
from phasebalance.study.schema import Network
from phasebalance.study.study import Study
from phasebalance.text import PLAIN_MINUS, listed, percent, text_table
from phasebalance.theorems.catalogue import CLAIMS
from phasebalance.theorems.hypotheses import IDEAL
from phasebalance.verdicts.verdict import amount

_NETWORK_KEYS = ("graph", "directed", "rows", "order", "parallel", "part")


def _positions(options: Namespace) -> Any:
    if options.positions and len(options.positions) != 2 * len(options.headings):
        raise InputError(
            f"positions has {len(options.positions)} numbers; give x and y for each of the "
            f"{len(options.headings)} agents"
        )
    return options.positions and np.reshape(options.positions, (-1, 2))


def _facts(dataset: xr.Dataset) -> dict[str, Any]:
    reader = Reader(dataset.drop_vars("index", errors="ignore"))
    member, settings = reader.member(0), reader.settings
    group: dict[str, Any] = select(member, 0)
    measured = _values(group, summarised_names(settings))
    if settings.is_written:
        status = {"status": Status(group["status"]).name.lower()}
        finals = _values(group, (f"final_{state}" for state in settings.states))
        return _values(group, settings.input_names) | status | finals | measured
    batch = Batch(
        member, reader.settings, estimate(parameters(member, reader.settings), reader.settings)
    )
    outcome = _outcome(group, is_ideal=batch.meets(IDEAL.test).item())
    imperfect = _values(group, IMPERFECTIONS)
    return describe(member, settings) | imperfect | outcome | measured | _against_claims(batch)


def _outcome(group: dict[str, Any], is_ideal: bool) -> dict[str, Any]:
    settled = group["status"] == Status.SETTLED
    facts = {
        "status": Status(group["status"]).name.lower(),
        "settling_time": float(group["settling_time"]) if settled else None,
        "final_headings_deg": np.degrees(group["final_heading"]).tolist(),
        "reference_direction_deg": float(np.degrees(group["reference_direction"])),
        "order_kept": bool(group["order_kept"]),
        "order_parameter": float(group["order_parameter"]),
        "peak_turn_rate": float(group["peak_turn_rate"]),
    }
    if settled and is_ideal and len(group["gain"]) <= 3:
        slots = theory.final_slots(group["initial_heading"], group["final_heading"])
        facts["slots"] = slots.astype(int).tolist()
    if "centroid_x" in group:
        facts["centroid"] = [float(group["centroid_x"]), float(group["centroid_y"])]
    return facts


def _values(group: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The values that a group has of these names, with None where JSON has no such number."""
    given = [name for name in names if name in group]
    return {
        name: np.where(np.isfinite(group[name]), group[name], cast(Any, None)).tolist()
        for name in given
    }


def _against_claims(batch: Batch) -> dict[str, Any]:
    """What the paper predicts of a batch of one, and by how much that violates each claim."""
    seen = {name: claim.assess(batch) for name, claim in CLAIMS.items()}
    facts: dict[str, Any] = {}
    if seen["reference-direction"].applicable.item():
        direction = theory.reference_direction(batch.initial_heading, batch.gain)
        facts["paper_direction_deg"] = np.degrees(direction).item()
    for name, claim in CLAIMS.items():
        if claim.bound and claim.citation and seen[name].applicable.item():
            ends = np.degrees(claim.bound(batch))
            facts[f"paper_{name.replace('-', '_')}_deg"] = ends.ravel().tolist()
    facts["violates"] = {
        name: -assessment.margin.item()
        for name, assessment in seen.items()
        if assessment.violated.item()
    }
    return facts


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    if value is None or isinstance(value, bool):
        return {True: "yes", False: "no", None: "-"}[value]
    return listed([value]) if isinstance(value, float) else str(value)


def _print_group(dataset: xr.Dataset, as_json: bool) -> None:
    facts = _facts(dataset)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    if is_written(dataset):
        print(text_table([[name, _cell(value)] for name, value in facts.items()]))
        return
    violations = facts.pop("violates")
    if edges := facts.get("edges"):
        facts["edges"] = f"{len(edges):,}, counted each way"
    rows = []
    for name, value in facts.items():
        if name.endswith("_deg") and value is not None:
            value = np.round(value, 7).tolist()
        rows.append([name.replace("_deg", " (deg)").replace("_", " "), _cell(value)])
    for name, size in violations.items():
        claim = CLAIMS[name]
        by = amount(size, claim.unit)
        rows.append(["violates", f"{name} ({claim.citation or 'beyond the paper'}), by {by}"])
    print(text_table(rows))


def _save(dataset: xr.Dataset, options: Namespace) -> None:
    if options.out:
        require_place_for_result(options.out)
        _require_replaceable(options.out)
        write_dataset(dataset, options.out)
    if options.plot:
        from phasebalance.plot.group import overview
        from phasebalance.plot.style import save

        save(overview(dataset), options.plot)


def _require_replaceable(path: Path) -> None:
    """One group may replace another, but nothing that took longer to make."""
    if path.exists():
        with open_file(path) as earlier:
            if "study" in earlier.attrs or earlier.sizes.get("member") != 1:
                raise InputError(f"{path} holds a larger result; name another output")


def _with_nominal_gains(group: xr.Dataset, options: Namespace) -> xr.Dataset:
    if not options.nominal_gains:
        return group
    nominal = ensemble(np.radians(options.headings), np.squeeze(options.nominal_gains), 0, None)
    group = group.assign(nominal_gain=group["gain"].copy(data=nominal["gain"]))
    return group.assign_attrs(gain_error=relative_error("gain_error", options.gain_error))


def simulate(options: Namespace) -> None:
    headings = np.radians(options.headings)
    gains = options.gains[0] if len(options.gains) == 1 else options.gains
    names = ("omega", "tolerance", "step", "duration", "max_steps", "method", "accuracy")
    settings = {name: getattr(options, name) for name in names} | _law_arguments(options)
    if (options.nominal_gains is None) != (options.gain_error is None):
        raise InputError("give --nominal-gains and --gain-error together")
    dataset = pb.simulate(headings, gains, positions=_positions(options), **settings)
    if options.noise_key is not None:
        dataset = with_noise_key(dataset, options.noise_key)
    _print_group(_with_nominal_gains(dataset, options), options.json)
    if options.out or options.plot or options.animate:
        from phasebalance.plot.style import new_figure, require_format

        dataset = simulate_with_paths(headings, gains, _positions(options), **settings)
        if options.noise_key is not None:
            dataset = with_noise_key(dataset, options.noise_key)
        dataset = _with_nominal_gains(dataset, options)
        _save(dataset, options)
        if options.animate:
            require_format(options.animate, (".gif",))
            pb.plot.animate(dataset, ax=new_figure().add_subplot()).save(options.animate, "pillow")


def _require_new(path: Path | None) -> None:
    if path and path.exists():
        raise InputError(f"{path} exists; give --save another name, or remove it first")


def _save_as_study(result: xr.Dataset, replayed: xr.Dataset, options: Namespace) -> None:
    own = parse(result.attrs["study"]).claim if "study" in result.attrs else []
    claims = [(claim.id, claim.require, claim.when) for claim in own]
    has_study = is_summary(result) or "partial" in result.attrs
    settings = Study.from_attributes(result.attrs).settings if has_study else settings_of(result)
    title = f"Member {options.index} of {options.result.name}"
    text = member_as_study(Reader(replayed).member(0), settings, claims, title)
    require_writable(options.save)
    options.save.write_text(text, encoding="utf-8")


def replay(options: Namespace) -> None:
    _require_new(options.save)
    with open_unchunked(options.result) as result:
        dataset = pb.replay(result, options.index)
        if options.save:
            _save_as_study(result, dataset, options)
    _print_group(dataset, options.json)
    _save(dataset, options)


def design(options: Namespace) -> None:
    if (options.point is None) != (options.positions is None):
        raise InputError("give --point and --positions together")
    if options.point is None and options.direction is None:
        raise InputError("say what is wanted, with --direction or --point")
    _require_new(options.save)
    names = (
        "omega",
        "allow_negative",
        "max_turn_rate",
        "settling_time",
        "gain_error",
        "direction",
        "within",
    )
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    given |= {name: np.radians(given[name]) for name in given.keys() & {"direction", "within"}}
    headings = np.radians(options.headings)
    if options.point:
        plan = pb.design.for_point(headings, _positions(options), options.point, **given)
    else:
        plan = pb.design.for_direction(headings, given.pop("direction"), **given)
    facts, text = plan.to_dict(), repr(plan)
    if options.within:
        most = pb.design.largest_gain_error(headings, plan.gains, given["within"])
        facts["largest_gain_error"] = most
        text += f"\n\nGain errors up to {percent(most)} keep it within {options.within:g} deg."
    print(json.dumps(facts, indent=2) if options.json else text)
    if options.save:
        plan.to_study(options.save)
    if options.plot:
        from phasebalance.plot.style import new_figure, save

        figure = new_figure()
        plan.plot(figure.add_subplot())
        save(figure, options.plot)


def _law_arguments(options: Namespace) -> dict[str, Any]:
    """The arguments of `pb.simulate` that the options for the general law give."""
    given = {"law": _law(options.law), "graph": _graph(options)}
    for name in ("normalise", "seed", "measure", *VEHICLE_PARAMETERS):
        value = getattr(options, name)
        is_list = value and name in VEHICLE_PARAMETERS and VEHICLE_PARAMETERS[name].dims
        given[name] = np.squeeze(value) if is_list else value
    if options.noise_key is not None and not (options.noise and 0 <= options.noise_key < 2**52):
        raise InputError("--noise-key needs --noise, and a key as a result has it, below 2**52")
    return {name: value for name, value in given.items() if value is not None}


def _law(text: str) -> Any:
    """A list of weights, or else a name."""
    words = text.translate(PLAIN_MINUS).strip("[]() ").replace(",", " ").split()
    try:
        return [float(word) for word in words]
    except ValueError:
        return text


def _graph(options: Namespace) -> Graph | None:
    agents = len(options.headings)
    if options.edges:
        return _graph_of_edges(options.edges, agents)
    if options.graph is None:
        return None
    network = _network(options)
    try:
        with warnings.catch_warnings(record=True) as caught:
            files = graphs_in_files(network, Path())
    except InputError as error:
        raise InputError(_for_the_command_line(str(error))) from None
    built = build_graphs(wanted_graphs(network), files, agents, seed=0)
    notes = [str(warning.message) for warning in caught]
    notes += notes_on_network(network, files, by_place=["--headings"])
    notes += doubts(files, options.normalise)
    for note in notes:
        warnings.warn(_for_the_command_line(note), StudyWarning, stacklevel=2)
    for line in descriptions(files):
        print(f"phasebalance: {line}", file=sys.stderr)
    return next(iter(built), None)


def _network(options: Namespace) -> Network:
    given = {key: getattr(options, key) for key in _NETWORK_KEYS} | {"format": options.graph_format}
    try:
        if options.columns:
            pairs = (word.split("=", 1) for word in options.columns)
            given["columns"] = {role: _column(title) for role, title in pairs}
        return Network(**{key: value for key, value in given.items() if value is not None})
    except ValueError:
        raise InputError(
            "--columns: write source=TITLE and target=TITLE, or weight=TITLE, or all three"
        ) from None


def _column(title: str) -> str | int | bool:
    return int(title) if title.isdecimal() else False if title == "false" else title


def _for_the_command_line(message: str) -> str:
    """A message with options in place of a study's keys."""
    message = re.sub(r"[Uu]nder \[network\], | under \[network\]", "", message)
    message = re.sub(r"columns = \{ (.*?) \}", _as_columns_option, message)
    message = message.replace("format = ", "--graph-format ")
    message = message.replace("directed = true", "--directed")
    message = message.replace("directed = false", "--no-directed")
    message = re.sub(r"\b(graph|rows|order|parallel|part|normalise) = ", r"--\1 ", message)
    return re.sub(r"\bnetwork\.(graph|directed|columns|order|parallel|part)\b", r"--\1", message)


def _as_columns_option(table: re.Match[str]) -> str:
    return "--columns " + re.sub(r"(?:, )?\b(source|target|weight) = ", r" \1=", table[1]).strip()


def _graph_of_edges(numbers: list[float], agents: int) -> Graph:
    if len(numbers) % 3:
        raise InputError("--edges: give three numbers for each edge: sender, listener and weight")
    return graph_from_list("--edges", np.reshape(numbers, (-1, 3)).tolist(), agents)
