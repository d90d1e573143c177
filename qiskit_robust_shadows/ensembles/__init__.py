"""Which measurements to draw. One file holds one ensemble."""
