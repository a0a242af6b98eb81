"""The one language of equations, measures and requirements.

    text → syntax (nodes, as typed) → meaning (terms) → a system, with its parameters and measures

Text stays data: nothing here runs it as Python.
"""
