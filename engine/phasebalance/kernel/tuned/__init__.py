"""The kernel for the paper's own law, tuned by hand.

law         the steering law, and what is noted of a member on its way
rk4         and `taylor`, with its `series`: the methods
tail        the way from near balance to the end, in closed form
order       whether the agents have kept their cyclic order
block       the members in the lanes, and what is constant in the compiled code
scheduler   who is in which lane
integrator  the way in from Python
"""
