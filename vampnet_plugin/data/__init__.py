"""Input: checks, readers, features and the disk cache."""
