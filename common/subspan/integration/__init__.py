"""The work at the coordinator: from many summaries to one representation."""
