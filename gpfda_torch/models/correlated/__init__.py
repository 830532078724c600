"""Curves whose scores are correlated between sites: the parts of `CPACE` and `SPACE`."""
