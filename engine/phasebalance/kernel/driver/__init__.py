"""The driver: RK4, Heun's method and the Taylor method, written by hand, for any law.

It is compiled once. The law is generated code, which it calls through pointers.
"""
