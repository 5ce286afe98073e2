"""Samplers: each turns a key and a target into a Sample."""
