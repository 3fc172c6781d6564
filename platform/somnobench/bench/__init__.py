"""Studies of fixed recipes: `bench`, `ablate`, `adapt` and `reproduce`."""
