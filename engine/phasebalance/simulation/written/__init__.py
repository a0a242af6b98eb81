"""Integrates a law that is given as text, by its generated code.

kinds     which members share one program, and the edges that it visits
runner    one run of the driver, with given steps
steps     chooses each member's steps, without noise
noisy     and with it
outcomes  what became of the members, by the dataset's names
generated the way in, and what a built-in law has beside
chance    random numbers that are given with the members
"""
