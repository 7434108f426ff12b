"""Table contracts, and their judge."""
