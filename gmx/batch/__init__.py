"""Many problems at once: finding them, running them, saving them and checking them."""
