"""The steering laws. Each is θ̇_k = ω − (K_k/N) Σ_j Σ_m w_m sin m(θ_j − θ_k), with w_1 = 1."""

from collections.abc import Callable

import numpy as np

from phasebalance.model.columns import Floats

LAWS: dict[str, Callable[[int], Floats]] = {
    "balance": lambda agents: np.ones(1),
    "splay": lambda agents: 1.0 / np.arange(1, agents // 2 + 1),
}
"""For each law, the weights w_m for a group of that many agents."""
