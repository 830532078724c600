"""Base classes of the structured operators and their prediction strategies."""
