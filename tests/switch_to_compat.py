"""A pytest plugin that puts `polylin.compat` in the place of SciPy's and NetworkX's functions."""

import networkx as nx
from networkx.algorithms.link_analysis import pagerank_alg
from scipy.sparse import linalg
from scipy.sparse.linalg import _dsolve

from polylin import compat

for name in ("spsolve", "splu", "factorized"):
    for module in (linalg, _dsolve):
        setattr(module, name, getattr(compat, name))
nx.pagerank = pagerank_alg._pagerank_scipy = compat.pagerank
