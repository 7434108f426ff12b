"""One module for each health check, or family of them."""
