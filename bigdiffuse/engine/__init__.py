"""The loop over rounds, and where its state lives."""
