"""A client that uses only gRPC and the generated stubs, as one in another language would.

python examples/raw_grpc.py HOST:PORT, with the token in POLYLIN_TOKEN if the master has one.
"""

import os
import sys

import grpc

from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub

address = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("POLYLIN_MASTER", "127.0.0.1:7070")
metadata = [("authorization", f"Bearer {os.environ.get('POLYLIN_TOKEN', '')}")]

with grpc.insecure_channel(address) as channel:
    master = SolverStub(channel)
    matrix = pb.Matrix(rows=2, columns=2, values=[4, 1, 1, 3])
    # Preprocess takes a stream, so that a large matrix can follow in chunks.
    stream = iter([pb.PreprocessRequest(matrix=matrix)])
    name = master.Preprocess(stream, metadata=metadata).system.name
    try:
        answer = master.Solve(pb.SolveRequest(system=name, y=[6, 7]), metadata=metadata)
    finally:
        master.DropSystem(pb.DropSystemRequest(system=name), metadata=metadata)

# A solve that fails still has the status OK, and an empty x.
print(answer.report.outcome, list(answer.x))
assert [round(value, 6) for value in answer.x] == [1, 2]
