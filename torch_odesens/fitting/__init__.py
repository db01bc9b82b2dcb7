"""`fit`: estimates and their uncertainty. It stands above `api`, and uses only the public names."""
