"""Finds out, once for a func, whether it is run from a trace, as a black box, or stage by stage."""
