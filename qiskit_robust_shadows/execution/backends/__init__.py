"""One ``Runner`` for each kind of backend, each in a file of its own."""
