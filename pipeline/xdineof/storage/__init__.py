"""Where data lives, and how a result reaches its place without loss."""
