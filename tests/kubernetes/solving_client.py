"""The program of a client's pod. It solves until it is ended, and prints a line for each solve.

Its argument is the width of a grid. The master's address and the credentials come from POLYLIN_*
variables. Every answer is checked against the matrix.
"""

import itertools
import json
import sys
import threading
import time

import numpy as np

import polylin
from polylin import gallery

# Between solves, so that the clients leave some of the two cores to the cluster.
PAUSE_SECONDS = 0.1
TIMEOUT = 120
printing = threading.Lock()


def keep_solving(system, matrix):
    for seed in itertools.count():
        y, start = np.random.default_rng(seed).standard_normal(matrix.shape[0]), time.time()
        try:
            x = system.solve(y, timeout=TIMEOUT).x
            wrong = not np.linalg.norm(matrix @ x - y) <= 1e-8 * np.linalg.norm(y)
            line = {"fault": "a wrong answer" if wrong else ""}
            line["redundancy"] = system.describe().redundancy
        except polylin.PolyLinError as error:
            line = {"fault": repr(error), "redundancy": 0}
        with printing:
            print(json.dumps(line | {"system": system.name, "start": start, "end": time.time()}))
        time.sleep(PAUSE_SECONDS)


def main(width):
    cluster = polylin.connect(timeout=TIMEOUT)
    dense, mesh = gallery.dense(400), gallery.convection(width)
    stored = [info.name for info in cluster.systems()]
    for name, matrix, problem, options in (
        ("coded", dense, dense, {"scheme": "polylin", "depth": 1, "workers": 10}),
        ("factored", mesh, polylin.Linear(mesh, "direct"), {}),
    ):
        if name not in stored:
            cluster.preprocess(problem, name=name, **options)
        threading.Thread(target=keep_solving, args=(cluster.system(name), matrix)).start()


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    main(int(sys.argv[1]))
