"""An ensemble's parameters, checked once; the laws; what a status means."""
