"""Limits on a problem's size. They lie well above real use, and catch slips at once."""

MAX_HORIZON = 100_000
MAX_DIMENSION = 32
MAX_RAYS = 1_024
MAX_VERTICES = 2_000  # of one polygon; also the rows of one A x <= b
MAX_SHAPES = 2_000  # obstacles, and goals
MAX_MAGNITUDE = 1e100  # of any finite number, so that a product of a few cannot overflow
MAX_SUBSTEPS = 100
MAX_DRAWS = 32  # variables in [random]
MAX_VALUES = 1_000  # of one discrete law
MAX_ACTIONS = 1_000
MAX_NAMES = 50_000  # in [let]
