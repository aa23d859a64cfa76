"""The import path under which these names were released, and which pickles hold."""

from vampnet_plugin.studies.comparison import Comparison, compare, make_folds, mean_interval

__all__ = ["Comparison", "compare", "make_folds", "mean_interval"]
