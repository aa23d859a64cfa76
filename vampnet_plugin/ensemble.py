"""The import path under which these names were released, and which pickles hold."""

from vampnet_plugin.studies.ensemble import VAMPNetEnsemble

__all__ = ["VAMPNetEnsemble"]
