"""The paper's pipeline with each edge bounded by the true Gaussian mass of its target."""
