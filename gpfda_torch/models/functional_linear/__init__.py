"""`FunctionalLinearModel`: the integral model of one curve on another."""
