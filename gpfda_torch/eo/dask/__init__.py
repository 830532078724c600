"""Lazy fills: a fit on a sample, then predictions tile by tile."""
