"""An SNN-SMC instance by hand: can a noisy step from the source land in the target?

The system is x' = x + u + w with u = network(x) and w ~ N(0, STD² I). The probability of landing
in the target can reach q only if the mean x + u lies in the target's augmented set at q.
"""

from statistics import NormalDist

import cvxpy as cp
import numpy as np

import smc_engine as smc

STD = 0.5
SOURCE, TARGET = (2.0, 3.0), (-1.0, 0.5)  # Squares: the same interval on both axes.

# u = -clip(x, -1, 1) on each axis, which is 1 - relu(x + 1) + relu(x - 1).
eye = np.eye(2)
controller = smc.Network(
    weights=[np.vstack([eye, eye]), np.hstack([-eye, eye])], biases=[[1, 1, -1, -1], [1, 1]]
)

x, u = cp.Variable(2), cp.Variable(2)
solver = smc.Solver()
solver.add(x >= SOURCE[0], x <= SOURCE[1], smc.maps(controller, x, u))

for q in (0.15, 0.17):  # The threshold is Φ(-1) = 0.1587.
    shift = NormalDist().inv_cdf(q) * STD
    answer = solver.solve(assuming=[x + u >= TARGET[0] + shift, x + u <= TARGET[1] - shift])
    print(f"q = {q}: {answer.status}", answer[x].round(3) if answer.status == "sat" else "")
