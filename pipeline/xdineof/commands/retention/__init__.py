"""Which observations a store keeps. It is often their only copy."""
