"""The worker: shard memory and the Worker service."""
