"""`FPCR` and `FPLS`: regression of a number on curves."""
