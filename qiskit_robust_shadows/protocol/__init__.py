"""One call of a primitive, and what is kept between calls. Start at ``loop.py``."""
