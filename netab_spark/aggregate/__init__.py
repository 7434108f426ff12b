"""From what is known of each unit to `Aggregates`, by Spark or in memory."""
