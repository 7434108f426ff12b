"""Derived tables that are kept between runs."""
