"""`SPACE`: score correlations fitted to empirical correlograms."""
