"""How a table's files become one frame, and how each cell of it is read: as null, id, number, boolean or time."""
