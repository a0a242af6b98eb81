"""Random numbers that are given with the members, in place of those that follow from a key.

Each column has the axes (member, draw, number):

    chance_white_noise    standard normal: for each base step, each place's number for each agent
    chance_held_noise_0   standard normal: for each period, one for each agent; 0 is the place
    chance_loss           from 0 to 1: for each message, one for each edge; a low one loses it
"""

import numpy as np

from phasebalance.errors import InputError
from phasebalance.language.system import System
from phasebalance.model.columns import Columns, Floats, size
from phasebalance.model.noise import HELD_NOISE_LEVEL, LOSS_LEVEL, chance_names
from phasebalance.model.settings import Settings

WHITE_NOISE, LOSS = "chance_white_noise", "chance_loss"


def levels_of(system: System) -> dict[str, int]:
    """The columns that would replace a member's key, each with its stream's level."""
    levels = {WHITE_NOISE: 0} if system.uses("white_noise") else {}
    for place in range(system.places("held_noise")):
        levels[f"chance_held_noise_{place}"] = HELD_NOISE_LEVEL + place
    return levels | ({LOSS: LOSS_LEVEL} if "link_loss" in system.parameters else {})


def given_draws(members: Columns, system: System) -> tuple[Floats, dict[int, int]]:
    """All of each member's in a row, and the place at which each level's begin."""
    names, levels = chance_names(members), levels_of(system)
    if not names:
        return np.zeros((size(members), 0)), {}
    if set(names) != set(levels):
        wanted = ", ".join(name.removeprefix("chance_") for name in levels) or "nothing"
        raise InputError(f"chance: this law draws {wanted}; give just that, or leave chance out")
    draws = [members[name].reshape(size(members), -1) for name in levels]
    places = np.cumsum([0, *(rows.shape[1] for rows in draws)]).tolist()
    return np.concatenate(draws, axis=1, dtype=float), dict(
        zip(levels.values(), places, strict=False)
    )


def base_steps(members: Columns, settings: Settings) -> int:
    """The steps on which white noise is drawn. Finer ones divide these by Brownian bridges."""
    if WHITE_NOISE in members:
        return int(members[WHITE_NOISE].shape[-2])
    assert settings.duration is not None
    return int(np.ceil(settings.duration / (settings.step or settings.duration) * (1 - 1e-12)))
