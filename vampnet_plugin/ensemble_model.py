"""The import path under which these names were released, and which pickles hold."""

from vampnet_plugin.studies.ensemble_model import EnsembleModel, Member, Spread, match_states

__all__ = ["EnsembleModel", "Member", "Spread", "match_states"]
