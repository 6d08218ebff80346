"""What to process, and with which settings."""
