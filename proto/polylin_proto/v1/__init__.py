"""The protobuf package `polylin.v1`."""
