"""`NSGPR`: regression with Konzen's nonstationary covariance."""
