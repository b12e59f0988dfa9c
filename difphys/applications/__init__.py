"""Tools for particular experiments. Each builds a `Problem` and interprets the result."""
