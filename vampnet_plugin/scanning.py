"""The import path under which these names were released, and which pickles hold."""

from vampnet_plugin.studies.scanning import Scan, Setting, scan

__all__ = ["Scan", "Setting", "scan"]
