"""The numerical policy: every threshold that decides an outcome or a verdict, with its reason.

Limits of size are in `model/limits.py`. A constant that only the compiled kernel reads stays
beside it, and so do those that tune a search or a figure without changing what is true.
"""

import sys

# Rounding

EPSILON = sys.float_info.epsilon

ROUNDING = 8 * EPSILON
"""Relative. What a few operations may lose, so that deg(rad(30)) is 30."""

TYPED_ROUNDING = 1e-12
"""Relative. By so much a number may pass a bound that it was computed from, as the last of some
evenly spaced times may pass the duration."""

HALF_TURN_ALLOWANCE = 1e-10
"""In turns. It puts 180°, −180° and 540° on the same side, however they were rounded."""

# What a user may ask for

DEFAULT_TOLERANCE = 1e-9
"""The distance from its goal at which a group of a built-in law has settled."""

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

LARGEST_HEADING = 1e6
"""In radians. A heading so large is still known to 1e-10."""

LARGEST_FACTOR = 1e6
"""Of a speed, or of a harmonic's weight. Several of them multiply a gain."""

# Steps and their errors

# The confirming integrator

# Verdicts

# Statistics

# Theorems

# Questions and designs
