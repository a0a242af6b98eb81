"""Integrates a law that is given as text, by its generated code.

runner    which members share one program, and one run of the driver with given steps
outcomes  chooses each member's steps, and gives what became of it
swarms    keeps the edges few where many agents have a radius
"""
