"""Kinetics from memberships, with numpy and deeptime and without torch."""
