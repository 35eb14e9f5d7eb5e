"""A function as a graph of simple operations, with values at points and enclosures on boxes."""
