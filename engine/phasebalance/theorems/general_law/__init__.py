"""What is known of the general law: on graphs, and with detuning, speeds, noise or slow control.

Its invariant is in `jain_ghose_2016.invariant`, which it extends.
"""

from phasebalance.theorems.general_law.centroid_speed import CENTROID_SPEED
from phasebalance.theorems.general_law.locked_frequency import LOCKED_FREQUENCY
from phasebalance.theorems.general_law.sampled_and_late import DELAY_MARGIN, SAMPLING_MARGIN
from phasebalance.theorems.general_law.sync_direction import SYNC_DIRECTION
from phasebalance.theorems.general_law.twisted_states import STABLE_TWIST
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
