"""Finding a table. Each kind of source is one module with a subclass of `base.Source`, listed in `find.KINDS`."""
