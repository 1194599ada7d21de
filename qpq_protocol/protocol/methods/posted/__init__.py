"""What the tariff and the savings method share: the CDN posts its costs, and the provider solves alone."""
