"""Adapters to the tools that we measure beside."""
