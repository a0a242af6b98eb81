"""The HTML report of a result, and the trial of the whole paper."""
