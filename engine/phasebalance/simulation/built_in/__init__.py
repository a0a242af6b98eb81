"""Integrates the built-in laws, and runs again what the step may have changed.

step_rule      each member's default step
scheme         one run by one method: on the tuned kernel for the paper's law
general_law    and on generated code for the others
error_control  finer runs for the members that need them
"""
