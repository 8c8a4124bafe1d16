"""SciPy's `spsolve`, `splu` and `factorized`, and NetworkX's `pagerank`, solved on a cluster.

    from polylin.compat import spsolve    # in place of: from scipy.sparse.linalg import spsolve

They use the master in $POLYLIN_MASTER, or else start one local cluster for this process. The last
few matrices are kept there: the same one is only solved again, and new values in the same pattern
reuse its ordering. Everything is dropped when the process ends.
"""

from polylin.compat.graphs import pagerank
from polylin.compat.sparse import SuperLU, factorized, splu, spsolve

__all__ = ["SuperLU", "factorized", "pagerank", "splu", "spsolve"]
