"""Earth-observation cubes in xarray. Private, but for `fill`, `validate` and `Filler`."""
