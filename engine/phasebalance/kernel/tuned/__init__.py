"""The kernel for the built-in laws, tuned by hand.

- `law`, `general_law`: the steering laws, as rates from a state.
- `rk4`, `taylor` with `series`, `heun`, and `tail`: the methods.
- `general`, `general_taylor`: the general law's loops, by fixed steps and by series.
- `watch`, `approach`, `order`: what is noted of a member on its way, and at its end.
- `block`, `form`: the members in the lanes, and what is constant in the compiled code.
- `scheduler`, `integrator`, `general_integrator`: who is in which lane; the way in from Python.
"""
