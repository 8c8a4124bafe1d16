"""The master: problems, planner, drivers, worker pool, store and the Solver service."""
