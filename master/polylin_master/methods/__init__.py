"""The methods: what Preprocess derives, what workers apply, and which driver runs the rounds.

`base.py` has the interface, and `auto.py` the rules by which one is chosen.
"""

from polylin_common.errors import InvalidInput
from polylin_common.records import ProblemOptions
from polylin_master.methods.base import Method
from polylin_master.methods.direct import Direct
from polylin_master.methods.fits.augmented import Augmented
from polylin_master.methods.fits.normal import Normal
from polylin_master.methods.fits.pseudo_inverse import PseudoInverse
from polylin_master.methods.fixed_point import FixedPoint, PowerSteps
from polylin_master.methods.gauss_seidel import GaussSeidel
from polylin_master.methods.gradient import Gradient, NormalEquations
from polylin_master.methods.inverse import Inverse
from polylin_master.methods.jacobi import Jacobi
from polylin_master.methods.low_rank import LowRank
from polylin_master.methods.multigrid import Multigrid
from polylin_master.methods.schwarz import Schwarz
from polylin_master.methods.sweeps import Sweeps

__all__ = ["METHODS", "Method", "check_options"]


def _by_name(*methods: type[Method]) -> dict[str, type[Method]]:
    return {method.name: method for method in methods}


# By kind of problem. A kind with a single method calls it "auto". Those that factor come first,
# since `auto` looks no further if that is cheap.
METHODS = {
    "linear": _by_name(Direct, Inverse, Multigrid, Schwarz, Jacobi, LowRank, GaussSeidel, Gradient),
    "iteration": _by_name(FixedPoint),
    "least-squares": _by_name(PseudoInverse, Normal, Augmented, NormalEquations),
    "pagerank": _by_name(Sweeps, PowerSteps),
}


def check_options(options: ProblemOptions) -> None:
    if options.kind not in METHODS:
        raise InvalidInput(f"the kind must be one of {', '.join(METHODS)}, not {options.kind!r}")
    methods = dict.fromkeys(["auto", *METHODS[options.kind]])
    if options.method not in methods:
        raise InvalidInput(
            f"the method must be one of {', '.join(methods)}, not {options.method!r}"
        )
    if options.kind != "least-squares" and (options.ridge or options.intercept):
        raise InvalidInput("ridge and intercept belong to least squares")
    if not 0 <= options.damping < 1:
        raise InvalidInput(f"damping must be at least 0 and below 1, not {options.damping}")
