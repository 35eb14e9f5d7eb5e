"""What the methods on a grid share: its coordinates, its cells' classes, and Gaussian masses."""
