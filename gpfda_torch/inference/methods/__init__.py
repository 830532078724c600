"""One module for each choice of `inference=`."""
