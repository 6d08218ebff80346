"""How to process it: in this process, as lazy stacks, or on a cluster."""
