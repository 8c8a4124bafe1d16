"""Solve large linear problems on workers that may be slow, far away or gone."""
