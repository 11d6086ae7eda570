"""Limits that the tensor path and the kernels must agree on."""

import math

#: The longest step for which the paper's skew solver has a root.
SKEW_LIMIT = 3 * math.sqrt(3) / 4
#: The least determinant, once its common scale is undone, of a small matrix that is brought back.
ROUND_ENOUGH = 0.95
#: A step changes the logarithm of a similarity's scale by at most this much.
LONGEST_GROWTH = 4.0
#: Past this scale or its inverse, a similarity only comes back: its determinant must fit float32.
SCALE_RANGE = 1e9
#: An axis-angle vector up to this length turns exactly as its matrix would.
LONGEST_VECTOR = 1.5 * math.pi
#: A matrix with ‖RRᵀ − I‖ above this, as with a scale of 1.05, is not merely a rounded rotation.
FAR_OFF = 0.17
#: A pose with no translation at all, and more than this in its bottom row, is transposed.
LEAST_BOTTOM_ROW = 1e-4
# Each pass about squares the distance: four take the largest that is accepted down to rounding.
PROJECTION_PASSES = 4

#: An axis of a translation is stiff if JᵀJ has this many times another's: 100 times the weight.
STIFF = 1e4
