"""Why a method may turn a problem down. A caller sees these as InvalidInput."""

from polylin_common.errors import InvalidInput, LimitExceeded, PlanRefused

# The errors after which the next candidate for a plan is tried.
REFUSALS = (InvalidInput, LimitExceeded, PlanRefused)


class Unsuitable(InvalidInput):
    """The method cannot solve this problem."""


class Singular(Unsuitable):
    """The matrix is singular, at least numerically, so no method can vouch for x."""


class Inaccurate(Unsuitable):
    """In its trial the method passed the residual test, but with an x that was far off."""
