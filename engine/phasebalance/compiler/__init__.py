"""Turns a law's terms into vector code for the driver.

    plan (links → lowering → measures) → program (series → schedule → emitter)

Each stage rewrites terms, until the emitter writes them as LLVM code. No name of the user's gets
that far: a state or a parameter is then the number of a row.
"""
