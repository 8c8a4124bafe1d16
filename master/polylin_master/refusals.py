"""Why a method may turn a problem down. A caller sees these as InvalidInput."""

from polylin_common.errors import InvalidInput


class Unsuitable(InvalidInput):
    """The method failed its trial, so `auto` should try another."""


class Singular(Unsuitable):
    """The matrix is singular, at least numerically, so no method can vouch for x."""
