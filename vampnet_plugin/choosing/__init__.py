"""Choosing the lag and the number of states: the rule, the search that applies it, and its wording."""
