"""The method on one block in memory."""
