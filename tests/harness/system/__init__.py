"""The files and programs around a cluster."""
