"""The covariance of a cube, and its fast evaluation."""
