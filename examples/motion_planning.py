"""Steer a double integrator round box obstacles, with the least effort."""

import cvxpy as cp
import numpy as np

import smc_engine as smc

STEPS, DT = 12, 0.5
OBSTACLES = [((1.0, -0.5), (2.0, 2.5)), ((3.0, 1.5), (4.0, 5.0))]  # Lower and upper corners.

position, velocity = cp.Variable((STEPS + 1, 2)), cp.Variable((STEPS + 1, 2), name="velocity")
thrust = cp.Variable((STEPS, 2))

solver = smc.Solver()
solver.add(
    position[0] == 0,
    velocity[0] == 0,
    position[1:] == position[:-1] + DT * velocity[:-1] + DT**2 / 2 * thrust,
    velocity[1:] == velocity[:-1] + DT * thrust,
    cp.norm(thrust, axis=1) <= 3,
)
solver.add(cp.norm(position[STEPS] - np.array([5.0, 3.0])) <= 0.25, name="reach the goal")
for low, high in OBSTACLES:
    for step in range(STEPS):  # Both ends of each move lie beyond one side of the box.
        x, y = position[step : step + 2, 0], position[step : step + 2, 1]
        solver.add(smc.any_of(x <= low[0], x >= high[0], y <= low[1], y >= high[1]))

answer = solver.minimize(cp.sum_squares(thrust))
print(f"{answer.status}: effort {answer.objective:.4f}, no plan has under {answer.lower_bound:.4f}")
print(answer[position].round(2))

crawling = solver.solve(assuming=cp.abs(velocity) <= 0.8)
print(f"at low speed: {crawling.status}, because of {crawling.core}")
