from tests.eo.short_fits import filled, short_fits  # noqa: F401
