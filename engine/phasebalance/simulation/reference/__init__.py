"""The confirming integrator. It shares the language's terms with the kernel, and nothing else.

member      one member's inputs, links, chance and path
evaluation  the terms as typed, pair by pair in NumPy
solver      SciPy's DOP853, or whatever gets on, which makes the path
measures    from that path, once it is known
outcomes    how a member ends
"""

from phasebalance.simulation.reference.outcomes import gave_up, integrate

__all__ = ["gave_up", "integrate"]
