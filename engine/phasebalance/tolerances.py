"""The numerical policy: every threshold that decides an outcome or a verdict, with its reason.

Limits of size are in `model/inputs.py`. A constant that only the compiled kernel reads stays
beside it, and so do those that tune a search or a figure without changing what is true.
"""

import sys

# Rounding

EPSILON = sys.float_info.epsilon

ROUNDING = 8 * EPSILON
"""Relative. What a few operations may lose, so that deg(rad(30)) is 30."""

SINGLE_ROUNDING = 1e-6
"""What a number near 1 may lose in a user's copy in float32."""

TYPED_ROUNDING = 1e-12
"""Relative. By so much a number may pass a bound that it was computed from, as the last of some
evenly spaced times may pass the duration."""

HALF_TURN_ALLOWANCE = 1e-10
"""In turns. It puts 180°, −180° and 540° on the same side, however they were rounded."""

TIE = sys.float_info.min
"""The margin of a tie. It is as small as can be, and its sign says whether the tie holds."""

# What a user may ask for

DEFAULT_TOLERANCE = 1e-9
"""The distance from its goal at which a group of a built-in law has settled."""

VISIBLY_SETTLED = 1e-3
"""The tolerance from which a group looks settled in a figure, so that its paths may end."""

FINEST_TOLERANCE = 1e-14
"""Rounding keeps an order parameter from falling much lower."""

FINEST_ACCURACY = 1e-15
"""Some roundings of a number near 1."""

COARSEST_ACCURACY = 1e-2
"""Beyond it the steps are too long for their error to be estimated."""

SHORTEST_TIME = 1e-200
"""In seconds. A rate, which is its inverse, can still be multiplied by `LARGEST_NUMBER`."""

LARGEST_NUMBER = 1e100
"""A product of three such numbers is still finite."""

LARGEST_IN_A_STUDY = 1e50
"""A study multiplies two numbers, and the product must not pass `LARGEST_NUMBER`."""

LARGEST_HEADING = 1e6
"""In radians. A heading so large is still known to 1e-10."""

LARGEST_FACTOR = 1e6
"""Of a speed, or of a harmonic's weight. Several of them multiply a gain."""

CAUCHY_REACH = 1e4
"""In half-widths. A member's step follows its fastest agent, so Cauchy's tails must end somewhere.
6 draws in 100,000 lie beyond, and are put there."""

# The steps of a built-in law. A stride is a step in the law's time scale, about 1/max|K|

SPREAD_AT_REST = 1e-6
"""Turn rates also come together as the goal is neared, but then in proportion to the distance.
A group is at rest only if they differ by less than this share of what the distance explains."""

STRIDE_FEW, STRIDE_MANY, STRIDE_PATH = 0.83, 0.5, 0.1
"""Where two or three agents end does not depend on the step, so long as they take the right slots;
0.83 is as far as six terms of the kernel's series go. Where the path is the answer, it is much
finer."""

TAYLOR_STRIDE = 1024.0
"""The longest, which only a group that creeps or rests comes near."""

TAYLOR_WINDING = 0.8
"""In radians: the most that detuning parts two agents in a Taylor step, where the mean of |p| is
taken. Weak steering would allow any step, but that mean would not."""

STABLE_STRIDE = 2.78
"""Where RK4's region of stability ends on the real axis."""

SPLAY_STIFFNESS = 16
"""The most that counts. The splay law's high harmonics act only while agents are bunched."""

CORNER_FACTOR = 3
"""It divides the step under a limit on the turn rate, at whose corners RK4 has only order two."""

WINDING_SHARE = 0.4
"""Of the detuning, which winds an agent round but does not make the law stiff."""

ACCURACY_FEW, ACCURACY_MANY, PATH_ACCURACY = 3e-4, 2e-7, 1e-9
"""The Taylor method's defaults, for the same three cases as the strides."""

REFINING_ACCURACIES = (1e-8, 1e-11, 1e-14)
"""Of the further runs of a member whose outcome the step may have changed."""

FIRST_STRIDE, FIRST_TAYLOR_STRIDE = 0.8, 2.4
"""With measures or imperfect links. It is then divided as a written law's step is."""

TOLERANCE_OF_APPROACH = 1e-9
"""The closest approach is that of all time, which magnifies what a looser tolerance leaves."""

TAIL_REACH_FEW, TAIL_REACH_MANY, TAIL_REACH_PATH = 1e-2, 1e-3, 1e-4
"""The tail is closed once no agent has more than this left to turn. That errs by about its square
in positions, and in the headings of four or more agents. Two or three end at one point whatever
their way."""

TAIL_REACH_FEW_TAYLOR = 0.03
"""The Taylor method takes one more long step before it closes the tail."""

PLAIN_FROM = 8
"""A run that is refined this far checks other runs. So it takes every step by its own method."""

NEAR_BORDER = {"rk4": 0.1, "taylor": 0.04}
"""Three agents are run again if ‖∇U‖/|p| falls below this. It is at least twice the largest value
that was seen in a member that took the wrong slots."""

ON_BORDER = 1e-4
"""Nearer than this, rounding may decide."""

AGREEMENT = 1e-4
"""In radians. Two runs agree if their final headings are this close."""

FINER_STEPS = (2, 8, 32)
"""They divide the step of further runs, where the Taylor method cannot serve."""

HEADING_NUDGE = 1e-13
"""In radians: some hundred roundings. It shows whether rounding decides where a group ends."""

SLOWEST_PARTING = 1e-6
"""Of the speed. Agents whose velocities differ by less fly in formation."""

LEFT_OVER_TURN = 100
"""Times the tolerance and the pull: the most that a group at rest still turns."""

# The steps of a written law

DEFAULT_ACCURACY = 1e-6
"""A tenth of what a user may expect, since the error is only estimated."""

FIRST_STEPS = 32
"""In the duration. With fewer, two runs could both miss all that happens."""

FINEST_MEASURE = 1e-8
"""Under the Taylor method, whose measures take a cubic for each division of a step."""

LEAST_RATIO, MOST_RATIO = 1.5, 4.0
"""Of one run's steps to the last one's. Closer runs hide the error, and further ones waste work."""

WIDEST_TURN = 2.0
"""In radians a step. Beyond it, two runs can agree by aliasing."""

TOLERABLE_ERROR = 1e-3
"""A member that reaches the limit on steps with a larger error is unsettled."""

STEPS_AT_JUMPS = 2**14
"""Enough at an accuracy of 1e-6, for a jump whose error falls only as fast as the step."""

LEAST_LOCAL_ERROR = 1e-14
"""Below it, rounding is the larger error."""

STEPS_TO_DIVERGE, MOST_WILD_STEPS = 4096, 16
"""A member has diverged only if so many steps followed it, and so few erred by its own size. An
unstable step overflows sooner."""

FIRST_NOISY_STEPS, MANY_NOISY_STEPS = 2**8, 2**14
"""In the duration: those of the first run, and those from which a larger change is allowed."""

WANTED_CHANGE, CHANGE_AT_MANY_STEPS, TOLERABLE_CHANGE = 0.03, 0.1, 0.3
"""Under noise: how much the rates may change within a step, as a share of their size."""

# The error of a run, and of a member

ANOTHER_OUTCOME = 0.1
"""In radians. Two runs whose final headings differ by more have ended in different places."""

STEPS_TO_MEASURE_ERROR = 5000
"""Allowed in the sample, so that a tight `max_steps` leaves members whose error can be measured."""

EXPECTED_ACCURACY = 1e-5
"""A written law's run warns of a larger error, if neither a step nor an accuracy was given."""

NOTABLE_ERROR, NOTABLE_ERROR_WITH_NOISE = 1e-3, 0.05
"""The same with a given step, and under noise, whose paths converge slowly."""

SAMPLE_SAFETY = 4
"""Times the largest change in the sample: a bound on any member's error."""

OWN_SAFETY = 2
"""Times a member's own last change, which is no less than its error."""

ROUNDING_OF_A_RUN = 1e-13
"""Relative. What many steps may lose."""

SHARP, SHARP_NEAR_ZERO = 1e-8, 1e-10
"""Relative, and absolute. No finer run can be expected to do better."""

STEPS_TO_A_LIMIT = 4096
"""The fewest that a group is given to go on beyond its tolerance."""

MOST_STEPS_WHEN_FINE = 2**23
"""Rounding can stall a very fine step short of the tolerance."""

NOTABLE_ERROR = 1e-3
"""In radians, or as a share of a path. A run warns if half the step moves its members so far."""

NOTABLE_TIME_ERROR = 0.1
"""Relative. The same for settling times, which a step's length blurs in any case."""

NARROWEST_SURE_GAP = 1e-11
"""In radians, beyond their errors. Between final headings that are closer, rounding picks the
order."""

# The confirming integrator

DOP853_TOLERANCE, RADAU_TOLERANCE = 1e-12, 1e-10
"""Far below the kernel's errors, and as low as each method goes without stalling on rounding."""

TIME_NUDGE = 1e-13
"""Relative. It puts a time on one side of an instant, however both were rounded."""

SLIDING_STEPS, NOISY_STEPS = 2**15, 2**13
"""In the duration, where no method can test its own error: on a sliding mode, and under noise."""

HORIZON, FARTHEST_FLIGHT = 1e6, 1e6
"""In units of the inverse of a built-in law's fastest rate: how long a group is awaited, and
followed."""

CONFIRMING_STRIDE = 3.5
"""In the same unit. Near its goal, the test of the error alone would step to the edge of
stability."""

SAME_TURN_RATE, STRAIGHT = 1e-12, 1e-9
"""As shares of that rate: turn rates that differ by rounding alone, and one that counts as none."""

# Verdicts

SAME_END = 1e-3
"""Relative and absolute. A member that is run again ends so near, even from a copy in float32."""

MOST_ENDING_OTHERWISE = 0.5
"""The share of members that may end further off, as some do near a border. If more do, the values
are not those of the parameters."""

REFINEMENTS = (8, 32, 128, 512, 2048, 8192)
"""They divide the step of a member in doubt. A run at half the step comes first, and decides
nothing, since two runs may agree by chance."""

MOST_WORK_IN_DOUBT = 2**24
"""Steps of single agents, in one member's finest run: about a tenth of a second."""

FAR_APART = 1e-2
"""Relative. Two runs that end further apart have not begun to converge, and may be chaotic."""

FAR_APART_WITH_NOISE = 10.0
"""The same under white noise, whose paths always differ a little. A state that grows by so much
with a finer step may be about to diverge."""

BEYOND_SUSPICION = 1e4
"""Times its error. A theorem's violation that is smaller gets finer runs, since one member can err
by far more than any in the sample."""

SHARP_TIE = 1e-7
"""An error within which a theorem's margin is a tie, once finer runs have measured it."""

COARSEST_TIE = 1e-4
"""The worst precision to which an equality is said to hold. A larger error gets a finer run."""

WIDEST_GAP = 0.05
"""The longest stretch of a set, as a share of it, that a sample may miss and yet cover the set."""

NUDGE = 1e-9
"""Relative. A counterexample must survive this change of start: no set of measure zero does."""

MOST_UNDECIDED = 0.01
"""The share of the applicable members that may be undecided, if a claim is to hold."""

WITHIN_REACH_OF_ROUNDING = 1e-9
"""A margin that is further below 0 is not tried for whether rounding its parameters explains it."""

LEAST_SCALE_OF_A_STATE = 1e-3
"""Added to a state's size, so that two runs that both end near 0 do not seem far apart."""

SAME_DIRECTION_WHEN_CONFIRMED = 1e-8
"""In radians, beyond the run's error. The confirming integrator's own is well below it."""

SAME_WIDTH = 1e-9
"""In radians. A claimed set that is no wider than the exact one by this much is not too wide."""

# Telling a join of results in formats 1 and 2, by running some members again

SAME_PEAK = 0.05
"""Relative. A peak turn rate is read at the steps, so another step moves it by less than this."""

SAME_SETTLING_TIME = 0.15
"""Relative, and beside three steps. Another step moves a settling time by less."""

MOST_MOVED_IN_A_SECOND_RUN = 0.02
"""The share of members that may end elsewhere under the same settings, as some do near a border."""

MOST_MOVED_SINCE_AN_EARLIER_ENGINE = 0.25
"""The same share, where another engine made the result."""

LEAST_TESTED_ERROR = 1e-4
"""A smaller σ is too near the rounding of float32 for the spread of its errors to be tested."""

SHARE_LOST_TO_ROUNDING = 2e-3
"""Of such a σ, that float32 can take from the largest error."""

FALSE_ALARM_OF_A_JOIN = 1e-9
"""The chance that sound errors are taken for those of another σ. It is tiny, since that refuses."""

# Statistics

CONFIDENCE = 0.95
"""Of every interval."""

FALSE_ALARM = 0.001
"""The chance that a family of tests rejects although nothing is wrong."""

FEWEST_HITS_FOR_T = 24
"""Sobol scrambles with a violation. With fewer, Student's t covers their mean too rarely."""

BIAS_LEFT = 2
"""What is left of the step's bias in a rate, over what the finer runs took away. A bias that falls
only as the root of the step leaves 0.55 of that, and more while it is still large."""

FEWEST_TO_COMPARE = 30
"""Members or samples, before their mean is near enough to normal for two results to be compared."""

DEFAULT_AGREEMENT = 1e-6
"""How near two results must be for `compare` to say that they agree, unless it is told."""

# Theorems

ON_AXIS = 1e-9
"""In radians. An agent this close to the line of p(0) is on it, and rounding picks no side."""

HALF_CIRCLE_ALLOWANCE = 1e-6
"""In radians. Two agents that are this close to facing each other can part either way."""

NEAR_BALANCE = 0.05
"""|p| at the start, as a share of the margin that is left: the basin shrinks with that."""

LEAST_DISTURBANCE = 1e-13
"""What rounding gives every group, and an unstable balance then makes grow."""

SAME_HEADING = 1e-12
"""In radians. Taking whole turns from two equal headings can leave them this far apart."""

AT_REST = 1e-9
"""|p|, or steering as a share of the strongest. A start below it moves by rounding alone."""

ACCUMULATED_ROUNDING = 1e-10
"""Relative. What a million steps can add up to, in a heading."""

FORMULA_ROUNDING = 1e-12
"""Relative. What a theorem's formula may lose, from many values that were each rounded."""

LINEAR_RANGE = (1e-8, 1e-5)
"""The |p| at which its decay is read: clear of rounding, and so small that the law is linear."""

# Questions and designs

LEAST_APPLICABLE_SHARE = 0.02
"""Of the members, that a claim must apply to. With fewer, the first subset has too few chains."""

LEAST_CHAINS_MOVED = 0.25
"""A share, in every level. Chains that stand still agree with each other, and prove nothing."""

LEAST_EFFECTIVE_RUNS = 12
"""(Σw)²/Σw² of the runs' rates. With fewer, a run that was not made could outweigh all."""

FEWEST_FAILURES_FOR_A_RATE = 10
"""In a plain sample. They tell the rate to a third; with fewer, only its interval is given."""

WIDEST_DOUBT_IN_A_RATE = 1.5
"""If the undecided members could raise a rare rate by more than this factor, none is given."""

LOWEST_CHANCE = 1e-13
"""Where subset simulation gives up. Below it, a single uniform number is too coarse."""

FLAT_GUIDE = 1e-6
"""A guide that varies by less than this share of itself shows only numerical error."""

BORDER_ACCURACY = 1e-8
"""Of the runs that measure how near other slots are. The default would move their border."""

TAIL_LEFT_OUT = 0.0001
"""At either side of a distribution with no ends, where some member would fail at any value."""

FIRST_FAILURE_SAFETY = 4
"""Times what finer runs moved the closest members by. A member with more margin passes."""

DESIGN_ACCURACY = 1e-6
"""In radians for a direction, and length for a point. The step of a design is chosen for it."""

DESIGN_CLEARANCE = 0.05
"""A design is well clear of a border if gain errors this large do not take it across."""
