"""What a product says about its own readings: quality flags, errors and codes for gaps."""
