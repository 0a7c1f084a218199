"""A reader for each file format. Each gives a `Stream`, and `detection` chooses among them."""
