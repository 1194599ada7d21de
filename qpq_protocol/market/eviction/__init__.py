"""A placement for caches that evict, made from their deliveries."""
