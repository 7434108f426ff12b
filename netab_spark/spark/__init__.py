"""Starting Spark, or working in a copy of the caller's session."""
