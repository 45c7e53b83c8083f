"""Checkpoint files, and the migration of their earlier formats."""
