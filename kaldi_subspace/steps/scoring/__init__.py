"""Error rates of decode directories, and comparisons between them."""
