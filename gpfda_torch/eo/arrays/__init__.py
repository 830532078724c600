"""A labelled array as a table of dates by sites, and back."""
