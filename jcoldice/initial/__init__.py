"""Initial sheets."""
