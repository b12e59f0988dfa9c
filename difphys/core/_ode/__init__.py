"""Ordinary differential equations as the steps of an `Evolution`."""
