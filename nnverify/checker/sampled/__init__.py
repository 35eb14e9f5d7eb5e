"""The rules for sampled bounds: true with a stated confidence, and never called proven."""
