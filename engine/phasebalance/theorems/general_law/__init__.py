"""What is known of the general law: on graphs, and with detuning, speeds, noise or slow control.

Its invariant is in `jain_ghose_2016.invariant`, which it extends.
"""

from phasebalance.theorems.general_law.sampled_and_late import DELAY_MARGIN, SAMPLING_MARGIN
from phasebalance.theorems.general_law.synchrony import STABLE_TWIST, SYNC_DIRECTION
from phasebalance.theorems.general_law.unequal_agents import CENTROID_SPEED, LOCKED_FREQUENCY
from phasebalance.theorems.source import Source

SOURCE = Source(
    name="the general law",
    claims=(
        SYNC_DIRECTION,
        LOCKED_FREQUENCY,
        CENTROID_SPEED,
        STABLE_TWIST,
        DELAY_MARGIN,
        SAMPLING_MARGIN,
    ),
)
