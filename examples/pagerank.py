"""PageRank of a NetworkX graph, plain and as seen from one node."""

import networkx as nx

import polylin

graph = nx.les_miserables_graph()

with polylin.local(workers=4) as cluster, cluster.preprocess(graph) as system:
    for wish in (None, {"Cosette": 1}):
        ranks = system.solve(wish).to_dict()
        print(f"for {wish}:", *sorted(ranks, key=ranks.__getitem__, reverse=True)[:4])
        expected = nx.pagerank(graph, personalization=wish, tol=1e-12, max_iter=1000)
        assert max(abs(ranks[node] - expected[node]) for node in graph) < 1e-7
