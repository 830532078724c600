"""Earth-observation cubes: xarray in and out. Private, but for `fill` and `validate`."""
