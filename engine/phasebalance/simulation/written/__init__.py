"""Integrates a law that is given as text, by its generated code.

runner    which members share one program, and one run of the driver with given steps
steps     chooses each member's steps
outcomes  what became of the members, by the dataset's names
swarms    keeps the edges few where many agents have a radius
"""
