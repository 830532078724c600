"""`STPDE`: penalised least squares on a finite-element mesh times a basis in time."""
