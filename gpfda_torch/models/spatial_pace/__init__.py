"""Curves whose scores are correlated between sites: what CPACE and SPACE share."""
