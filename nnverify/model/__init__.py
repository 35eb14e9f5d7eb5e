"""The problem, its parts and its results: immutable, and validated once."""
