"""The theories that ship with the engine."""
