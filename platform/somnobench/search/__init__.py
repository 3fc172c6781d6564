"""`search`: its space, its sampler and pruner, its plan, and the choice of its winner."""
