"""Option parsing and exit codes."""
