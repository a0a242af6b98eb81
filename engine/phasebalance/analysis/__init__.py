"""What else is done with a result: compare, replay, reduce and export it."""
