"""How far a kinetic model can be trusted: intervals, events, verdicts of unseen data, and the CK test."""
