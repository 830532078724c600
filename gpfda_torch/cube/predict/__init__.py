"""Local kriging of blocks of gaps, and the solve for networks of stations."""
