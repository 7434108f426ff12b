"""`netab init`: a first config, from a look at the tables."""
