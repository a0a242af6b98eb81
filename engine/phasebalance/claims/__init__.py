"""Claims as data, their tallies and statistics, and the confirmation of counterexamples."""
