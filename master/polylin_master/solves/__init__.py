"""One call of Solve, and the drivers that decide which rounds it runs."""
