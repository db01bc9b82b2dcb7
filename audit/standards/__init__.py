"""Runs the public test suites of SBML and PEtab, which are not part of the project."""
