"""The work at a site: from its data to the subspaces that it releases."""
