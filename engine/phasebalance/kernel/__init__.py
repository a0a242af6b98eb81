"""The numba kernel. Arrays in, arrays out; it knows nothing of the theory.

Start with `law` (the steering law) and `rk4` (the four stages). `driver` is the way in.
"""
