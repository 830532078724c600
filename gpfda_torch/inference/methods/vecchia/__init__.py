"""Vecchia's approximation: as a method, as a module, and between sites."""
