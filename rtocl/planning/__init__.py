"""Protocols, the planning problem, its solvers, and the plan."""
