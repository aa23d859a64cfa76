"""Training with torch: lobes, scores, batches, warm start, recipes and the one loop."""

from vampnet_plugin.training import recipes

__all__ = ["recipes"]
