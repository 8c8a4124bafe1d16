"""`make chaos`."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.chaos.run import CLIENTS, run

parser = argparse.ArgumentParser(description="Solve through faults, and check every answer.")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--solves", type=int, default=10_000, help="at least this many")
parser.add_argument("--episodes", type=int, default=36, help="at least this many pairs of faults")
arguments = parser.parse_args()

with tempfile.TemporaryDirectory() as folder:
    outcome = run(Path(folder), **vars(arguments))

median, tail, worst = np.percentile(outcome.seconds, [50, 99, 100])
print(f"solves   {len(outcome.seconds)} from {CLIENTS} clients")
print(f"answers  {len(outcome.wrong)} wrong, {len(outcome.failed)} failed or hung")
print(f"time     median {median:.3f} s, 99th percentile {tail:.3f} s, longest {worst:.3f} s")
print(f"faults   {', '.join(f'{n} {kind}' for kind, n in sorted(outcome.faults.items()))}")
print(f"counts   {', '.join(f'{n} {name}' for name, n in outcome.counts.items())}")
for name in outcome.samples:
    start, end = outcome.growth(name)
    print(f"{name}: {start:,.0f}, then {end:,.0f}")
sys.exit("\n".join(outcome.problems()) or None)
