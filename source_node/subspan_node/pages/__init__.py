"""The page on which a steward reviews, approves and withdraws the site's summary. Start with `views`."""
