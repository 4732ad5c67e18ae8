"""Components that estimate the large scales. Validation blends what they offer."""
