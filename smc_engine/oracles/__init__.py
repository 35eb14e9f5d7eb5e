"""Solvers of linear and cone programs, and the checks on their certificates."""
