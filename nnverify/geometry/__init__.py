"""Polytopes, shapes and the LiDAR partition."""
