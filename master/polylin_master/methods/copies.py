"""Plans made of plain copies, for the methods whose shards cannot be erasure-coded."""

from polylin_common.errors import InvalidInput
from polylin_common.records import Plan, PlanOptions
from polylin_master.methods.base import Method, one_step_per_round

# For each kind of problem, the methods to use if the erasure code is wanted.
CODED_METHODS = {
    "linear": "'jacobi' or 'inverse'",
    "least-squares": "'inverse' or 'gradient'",
    "pagerank": "'power'",
}


class CopiesMethod(Method):
    """A method whose workers solve with their shards. Its redundancy is copies of those."""

    def constrain(self, options: PlanOptions, named_by_user: bool) -> PlanOptions:
        if options.scheme == "polylin":
            raise InvalidInput(
                f"the {self.name} method keeps copies, since its shards cannot be erasure-coded; "
                "leave the scheme and the splits open, or use the method "
                + CODED_METHODS[self.problem.options.kind]
            )
        return one_step_per_round(self.name, options)


def plan_of_copies(options: PlanOptions, parts: int, stragglers: int, shard_bytes: float) -> Plan:
    scheme = "baseline" if options.scheme == "baseline" else "replicated"
    workers, each = parts * (stragglers + 1), int(shard_bytes)
    return Plan(scheme, 1, workers, workers - stragglers, (), parts, each, each * workers)
