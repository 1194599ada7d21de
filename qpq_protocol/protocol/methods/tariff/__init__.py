"""The tariff: the CDN posts its costs, and the provider solves alone. No user's data crosses."""
