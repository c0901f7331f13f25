"""The error estimate of any model."""
