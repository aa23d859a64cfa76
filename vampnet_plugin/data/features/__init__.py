"""From whole molecules to numbers."""

from vampnet_plugin.data.features.featurizer import Features, Featurizer

__all__ = ["Features", "Featurizer"]
