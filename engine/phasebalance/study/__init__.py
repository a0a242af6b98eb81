"""The study file, and the way from a member's index to its parameters."""
