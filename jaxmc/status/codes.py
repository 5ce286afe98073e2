"""The kinds of failure and of doubt. Their numbers are public, so new ones go at the end."""

import enum


class Status(enum.IntEnum):
    """Why a computation failed. Compare with the `.status` array of any result."""

    OK = 0
    INVALID_PARAMETER = 1
    NAN_DENSITY = 2
    INFINITE_DENSITY = 3
    NO_MASS = 4
    NOT_INTEGRABLE = 5
    NOT_LOG_CONCAVE = 6
    BOUND_EXCEEDED = 7
    SQUEEZE_EXCEEDED = 8
    UNBOUNDED_RATIO = 9
    LOOP_CAP = 10
    PRECISION_LIMIT = 11
    INVALID_WEIGHTS = 12
    NONFINITE_VALUE = 13
    TOO_FEW_WEIGHTS = 14
    BEYOND_REACH = 15
    BAD_START = 16
    NO_MODE = 17
    TOO_FEW_ACCEPTED = 18
    BAD_UPDATE = 19
    NOT_INDEPENDENT = 20
    INVALID_LIKELIHOOD = 21
    IMPOSSIBLE_DRAW = 22
    DEGENERATE_DRAWS = 23
    SINGULAR_COVARIANCE = 24
    LOW_ACCEPTANCE = 25
    DISCRETE_VARIABLE = 26
    UNCOVERED = 27
    ROUNDED_TO_BOUND = 28
    WRONG_TERMS = 29
    BLURRED_DRAWS = 30
    NONFINITE_TRANSFORM = 31
    NOT_CONVERGED = 32


class Doubt(enum.IntFlag):
    """Why a result is not `.reliable`. Its `.doubts` array holds these bits."""

    TOO_FEW_DRAWS = enum.auto()
    LOW_ESS = enum.auto()
    HEAVY_WEIGHTS = enum.auto()
    HEAVY_TERMS = enum.auto()
    NO_HITS = enum.auto()
    NEEDS_MCMC = enum.auto()
    NOT_QUADRATIC = enum.auto()
    WRONG_MEAN = enum.auto()
    TOLERANCE_MISSED = enum.auto()
    PRECISION_LIMIT = enum.auto()
    DEPLETED_WEIGHTS = enum.auto()
    INFLUENTIAL_OBSERVATION = enum.auto()
    HIGH_R_HAT = enum.auto()
    STUCK_CHAIN = enum.auto()
    UNRESOLVED = enum.auto()
    MASS_AT_EDGE = enum.auto()
    WRONG_DRAWS = enum.auto()
    UNSETTLED = enum.auto()
    UNCOVERED = enum.auto()
    NOT_LINEAR = enum.auto()
