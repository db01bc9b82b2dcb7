"""From the user's Python functions to a model: by recording them where possible, else by calling them."""
