"""Whether an x is good enough, and how far it may be from the answer. No driver decides that."""
