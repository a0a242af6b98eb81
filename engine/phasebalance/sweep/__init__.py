"""Runs a study in chunks on dask, so that a run can be stopped anywhere and resumed."""
