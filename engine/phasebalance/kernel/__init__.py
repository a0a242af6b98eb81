"""The numba kernel. Arrays in, arrays out; it knows nothing of the theory.

- `driver`: RK4, Heun's method and the Taylor method for any law, which they call as generated code.
- `tuned`: RK4 and the Taylor method with the paper's law written into them, which is faster.
- `vectors`: what both stand on. Vector types for numba, functions on them, and how they compile.
"""
