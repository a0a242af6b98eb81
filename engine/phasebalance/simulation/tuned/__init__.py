"""Runs the built-in laws on the tuned kernel, and runs again what its step may have changed."""
