"""Adaptive rejection sampling: its hulls, its two schedules and its gradients."""
