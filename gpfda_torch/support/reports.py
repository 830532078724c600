"""The layout of a fill's report."""


def report_line(topic: str, text: str) -> str:
    """A line to append to the report, unless there is no `text`."""
    return f"\n  {topic:<12} {text}" if text else ""
