from tests.eo.files.formats.running import fits, refused, run  # noqa: F401
