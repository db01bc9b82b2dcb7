"""Runs the drivers for one call: its arrays, the workspaces that are kept for it, threads and failures."""
