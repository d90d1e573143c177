"""From experiments to outcomes: packing, jobs, retries and checkpoints."""
