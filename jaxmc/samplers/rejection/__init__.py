"""Rejection sampling under a proposal, and the search for its bound."""
