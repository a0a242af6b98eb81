"""Names, units and attributes of results; reading and writing netCDF."""
