"""Physics-informed networks and precise regression."""
