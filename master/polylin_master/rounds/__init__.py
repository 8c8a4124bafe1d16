"""One round: whom to ask, when the replies are enough, and whether to believe them."""
