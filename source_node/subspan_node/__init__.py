"""The service that runs at a site."""
