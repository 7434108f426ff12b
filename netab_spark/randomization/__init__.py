"""A scheme of drawing arms, applied to a population: its groups, its counts, and drawing again in memory."""
