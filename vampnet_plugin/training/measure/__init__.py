"""What the data says before any network exists. :func:`measurement.measure` returns it as one record."""
