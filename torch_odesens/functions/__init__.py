"""The user's functions and state, and the means to see what a call of them does."""
