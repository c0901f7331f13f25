"""Finite element spaces and functions as networks."""
