"""Adapters to other libraries. None is imported until you ask for it."""
