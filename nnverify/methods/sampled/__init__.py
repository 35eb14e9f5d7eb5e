"""Searches for sampled bounds. They look at pilot samples of their own, which are never counted."""
