"""The systems that a master serves: how each is made, kept and stored."""
