"""Saving, loading and exporting networks and losses."""
