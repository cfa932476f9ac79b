"""The report of a finished run, and the index of a batch's reports."""

from bigdiffuse.jobs.reporting.writing import write_report

__all__ = ["write_report"]
