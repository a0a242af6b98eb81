"""What only the built-in laws need, when their results are compared or tried again."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from phasebalance.model.columns import Columns, Status, whole_turns
from phasebalance.model.settings import Settings
from phasebalance.simulation import step_rule
from phasebalance.simulation.integration import integrate
from phasebalance.storage.members import Reader

_FALSE_ALARM = 1e-9


def ends_otherwise(stored: Columns, again: Columns, settings: Settings) -> Any:
    """By far more than another step or precision could explain."""
    settled = stored["status"] == Status.SETTLED
    otherwise = settled & (stored["order_parameter"] > 1.01 * settings.tolerance + 1e-15)
    if settings.is_general(stored):  # whose goal need not be p = 0
        otherwise = settled & (
            np.abs(stored["order_parameter"] - again["order_parameter"])
            > (3 * settings.tolerance + 1e-3) * (1 + again["order_parameter"])
        )
    otherwise |= ~np.isclose(
        stored["peak_turn_rate"], again["peak_turn_rate"], rtol=0.05, atol=1e-6
    )
    if "settling_time" in stored:
        step, _ = step_rule.steps(stored, settings)
        apart = np.abs(stored["settling_time"] - again["settling_time"])
        otherwise |= apart > 0.15 * stored["settling_time"] + 3 * step
    return otherwise | (stored["status"] != again["status"])


def gain_error_fits(reader: Reader, random: bool) -> bool:
    """No error exceeds σ, and in a random sample they are uniform up to it at every point."""
    dataset = reader.dataset
    constant = "gain_error" not in dataset or not dataset["gain_error"].ndim
    if "nominal_gain" not in dataset or not constant:
        return True
    points = reader.count // dataset.sizes["sample"] if random and "sample" in reader.dims else 1
    count, total, largest = np.zeros((3, points))
    for block in reader.blocks():
        if "gain_error" not in block:
            return True
        with np.errstate(all="ignore"):
            error = np.abs(block["gain"] / block["nominal_gain"] - 1)
            sigma = block["gain_error"][:, None]
            if (error > sigma + 1e-6).any():
                return False
            share = error / sigma
        known = np.isfinite(share) & (sigma > 1e-4)
        point = np.broadcast_to(block["index"][:, None] % points, share.shape)[known]
        count += np.bincount(point, minlength=points)
        total += np.bincount(point, share[known], points)
        np.maximum.at(largest, point, share[known])
    level = _FALSE_ALARM / points
    too_small = np.minimum(largest + 2e-3, 1) ** count < level  # the allowance is for float32
    hoeffding = np.sqrt(count * np.log(1 / level) / 2)
    return not random or not (too_small | (count / 2 - total > hoeffding)).any()


def blocks_without_turns(reader: Reader) -> Iterator[Columns]:
    """Without whole turns in the initial headings, which make no other group."""
    if reader.settings.is_written:
        yield from reader.blocks()
        return
    for block in reader.blocks():
        turns = whole_turns(block["initial_heading"])
        block |= {name: block[name] - turns for name in ("initial_heading", "final_heading")}
        if "heading" in block:
            block["heading"] = block["heading"] - turns[:, None]
        yield block


def slacks_of(members: Columns, settings: Settings) -> Columns:
    """Rounding can move a built-in law's stop by a step, during which the agents move on."""
    if settings.is_written:
        return {}
    step, _ = step_rule.steps(members, settings)
    moved = ["settling_time"] if settings.duration else ["settling_time", "final_x", "final_y"]
    return dict.fromkeys(moved, step[:, None])


def time_to_record(member: Columns, settings: Settings) -> float:
    if settings.duration:
        return settings.duration
    settled = integrate(member, settings)["settling_time"][0]
    pull = step_rule.pull(member, settings)
    return float(settled if settled > 0 else 40 / (pull.item() or 1))
