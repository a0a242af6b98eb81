"""Vector types for numba, elementary functions on them, and how such code is compiled."""
