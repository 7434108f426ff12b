"""Reading, checking and writing warehouse tables."""
