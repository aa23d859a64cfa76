"""Where pickles of model format 1 and 2 look for :class:`Block`."""

from vampnet_plugin.data.features.kinds import Block

__all__ = ["Block"]
