"""The user's own expectations of the tables, as Great Expectations means them."""
