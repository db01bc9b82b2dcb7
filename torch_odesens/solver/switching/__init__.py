"""Switches and events: finding a crossing, and making it. `docs/events.md` has the rules that this follows."""
