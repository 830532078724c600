from tests.eo.formats.running import fits, refused, run  # noqa: F401
