"""A lazy Satisfiability Modulo Convex solver."""
