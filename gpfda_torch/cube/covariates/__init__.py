"""Other variables and covariates: in the mean, as coordinates of likeness, and by cokriging."""
