"""Pure functions from measured statistics to the next round's sizes. See ``docs/method.md``."""
