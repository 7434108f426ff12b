"""Published results: their columns, where they are kept, and the decision that they lead to."""
