"""Questions that take many runs: rare failures, thresholds, sensitivities and best gains."""
