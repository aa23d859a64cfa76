"""The standard analysis of a model, as one HTML page or as a folder of results."""

from vampnet_plugin.report.page import write_report

__all__ = ["write_report"]
