"""The public functions, and the checks and choices behind them."""
