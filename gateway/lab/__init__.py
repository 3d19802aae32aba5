"""Tools for trying a site out: the demo and the market generator."""
