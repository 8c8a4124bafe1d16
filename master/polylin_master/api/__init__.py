"""The `Solver` service: messages in, messages out."""
