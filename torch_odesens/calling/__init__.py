"""Runs functions that are called for real: as black boxes within an engine, or as plain torch would."""
