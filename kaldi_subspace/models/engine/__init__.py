"""Selection, scoring and accumulation for densities whose states share their components."""
