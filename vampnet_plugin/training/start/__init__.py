"""The first states of a network, which training then refines. :func:`first_states.start` chooses among the ways."""
