"""Learns where the points of an integral should go, from a share of them."""
