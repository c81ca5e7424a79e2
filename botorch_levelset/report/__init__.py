"""A study as one page that opens offline."""

from botorch_levelset.report.page import write_report

__all__ = ["write_report"]
