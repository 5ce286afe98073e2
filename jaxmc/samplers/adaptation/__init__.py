"""Finding a proposal for importance sampling."""
