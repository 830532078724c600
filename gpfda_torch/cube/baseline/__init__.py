"""What is taken out of a cube before its Gaussian process: date means and shapes in time."""
