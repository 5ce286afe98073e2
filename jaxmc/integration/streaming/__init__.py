"""Averages over any number of draws, in fixed memory and on any number of devices."""
