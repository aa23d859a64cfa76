"""Topologies repaired, molecules made whole, and selections."""
