"""Running rounds: whom to ask, when the replies are enough, and whether to believe them.

A driver yields a round (round.py) to its solve's `Exchange`. The `Batcher` may join it with the
rounds of other solves. A `RoundRunner` then carries out the decisions of a `PendingRound`, which is
the state machine of one round.
"""
