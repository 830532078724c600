"""The covariance behind `NSGPR`, and the search for its splines and their penalties."""
