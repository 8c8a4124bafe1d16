"""The master's link to one worker."""

import asyncio

import grpc
import pytest
from prometheus_client import CollectorRegistry

from polylin_common.errors import Unavailable
from polylin_master.cluster.link import Channels, Link
from polylin_master.metrics import Metrics
from polylin_proto.v1.worker_pb2 import DescribeResponse
from tests.stack import closed_port


def test_a_shard_for_a_worker_that_was_just_lost_fails_as_any_transfer_does():
    """The pool closes a lost worker's channels, and gRPC refuses calls on those as a misuse."""

    async def send_too_late():
        async with grpc.aio.insecure_channel(address := closed_port()) as channel:
            channels, metrics = Channels(channel, channel, channel), Metrics(CollectorRegistry())
            link = Link(address, channels, (), DescribeResponse(), metrics, list, list)
            await link.run()
        await link.send_shard("a/0", None, None, None)

    with pytest.raises(Unavailable, match="lost before the shard could be sent"):
        asyncio.run(send_too_late())
