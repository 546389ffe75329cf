"""Commands that convert, export and describe tables."""
