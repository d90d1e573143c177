"""From settings to outcomes: circuits, samplers, jobs and checkpoints."""
