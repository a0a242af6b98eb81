"""The scalar baseline: RK4 as one would first write it in numba, through the order parameter."""

import math

import numba
import numpy as np


@numba.njit(error_model="numpy")
def scalar_rk4(headings, gains, step, steps, positions, tolerance):
    """Final headings, x and y, from the origin. A member stops once |p| < tolerance."""
    count, agents = headings.shape
    final, x, y = headings.copy(), np.zeros_like(headings), np.zeros_like(headings)
    cos, sin, rate, total = np.zeros((4, agents))
    weights, ahead = (1.0, 2.0, 2.0, 1.0), (0.0, 0.5, 0.5, 1.0)
    for m in range(count):
        h = step[m]
        rate[:] = 0.0
        for _ in range(steps):
            settled = False
            for stage in range(4):
                real = imaginary = 0.0
                for k in range(agents):
                    angle = final[m, k] + ahead[stage] * h * rate[k]
                    cos[k], sin[k] = math.cos(angle), math.sin(angle)
                    real += cos[k]
                    imaginary += sin[k]
                real, imaginary = real / agents, imaginary / agents
                if stage == 0 and real * real + imaginary * imaginary < tolerance * tolerance:
                    settled = True
                    break
                share = weights[stage] * h / 6
                for k in range(agents):
                    rate[k] = -gains[m, k] * (imaginary * cos[k] - real * sin[k])
                    total[k] = (total[k] if stage else 0.0) + share * rate[k]
                    if positions:
                        x[m, k] += share * cos[k]
                        y[m, k] += share * sin[k]
            if settled:
                break
            for k in range(agents):
                final[m, k] += total[k]
    return final, x, y
