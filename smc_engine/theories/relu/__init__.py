"""The theory of ReLU networks, on partial assignments of their phases."""
