"""Linear algebra that knows of no kernel."""
