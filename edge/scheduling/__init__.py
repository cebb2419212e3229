"""The optimization model, its solvers, and an independent check of each plan."""
