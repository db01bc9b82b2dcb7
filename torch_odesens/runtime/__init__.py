"""Runs a plan: arranges a call's arrays, lays out the drivers, shares a batch among threads and reports failures."""
