"""Recover a state from noisy sensors, when an attacker controls a few of them."""

import cvxpy as cp
import numpy as np

import smc_engine as smc

STATES, SENSORS, WINDOW, NOISE = 4, 12, 2, 0.05
ATTACKED = [2, 7, 8]

# Sensor i reports observability[i] @ state over the window, give or take NOISE.
rng = np.random.default_rng(0)
observability = rng.normal(size=(SENSORS, WINDOW, STATES))
true_state = rng.normal(size=STATES)
reports = observability @ true_state + rng.uniform(-NOISE / 2, NOISE / 2, (SENSORS, WINDOW))
reports[ATTACKED] += rng.normal(scale=3, size=(len(ATTACKED), WINDOW))

state = cp.Variable(STATES)
attacked = [smc.Bool(f"sensor {i}") for i in range(SENSORS)]
solver = smc.Solver()
solver.add(smc.at_most(len(ATTACKED), attacked))
for i in range(SENSORS):
    solver.add(smc.implies(~attacked[i], cp.norm(observability[i] @ state - reports[i]) <= NOISE))

for answer in solver.models(attacked):  # One model means that the attack is identified.
    print("attacked:", [sensor for sensor in attacked if answer[sensor]])
    print(f"error of the estimate: {np.linalg.norm(answer[state] - true_state):.3f}")
