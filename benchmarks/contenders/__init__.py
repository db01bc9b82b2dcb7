"""One module for each solver. Its `SETTINGS` maps a workload's name to the ways to run it, by label.

A way takes a tolerance and gives a function of no arguments, which does the whole job and returns an array.
"""
