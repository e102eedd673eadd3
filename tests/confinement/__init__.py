"""Confined roles."""
