"""Probabilities of rare events, by the cross-entropy method."""
