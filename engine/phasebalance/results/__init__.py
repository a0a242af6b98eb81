"""Stored results: summaries, unfinished runs, and what can be done with a result."""
