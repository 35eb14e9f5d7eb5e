"""Gaussian masses and extreme expectations, each with a bound on its rounding."""
