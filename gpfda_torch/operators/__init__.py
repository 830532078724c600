"""Structured linear algebra behind the kernels. Nothing here is public."""

__all__: list[str] = []
