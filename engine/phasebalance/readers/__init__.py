"""Reads tables and graphs from files, and warns of what it had to decide about them."""
