"""One step of the closed loop: SNN-SMC queries and images of cells."""
