"""From bytes to typed, located and validated values."""
