"""Joint draws by Matheron's rule: the error of kriging a draw from the prior."""
