"""Numerical building blocks that know nothing of problems, methods or workers."""
