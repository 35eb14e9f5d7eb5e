"""Convex constraints, networks and plug-in theories over shared real variables."""
