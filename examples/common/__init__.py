"""Data, networks and bookkeeping that the examples share."""
