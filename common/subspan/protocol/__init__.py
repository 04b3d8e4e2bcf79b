"""What crosses between machines: the file format, the API models and the client."""
