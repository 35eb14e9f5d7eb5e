"""The verification methods. Each is a generator of ever better valid results."""
