"""One module for each command. Only these join the rest of the package to `store`."""
