"""The wire format that the servers and the client share."""
