"""The drivers: stepping, error control, root finding and the reverse sweep, written once.

They are records with methods. The torch engine runs them as they stand, and the native engine compiles them. So all
but their constructors keep to scalars, flat arrays and other records, annotate every argument, and neither allocate
nor raise. Whatever touches a whole vector is a contract that each back end fills in.
"""
