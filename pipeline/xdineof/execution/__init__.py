"""Running stages on threads or on a cluster."""
