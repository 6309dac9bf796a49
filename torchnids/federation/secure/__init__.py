"""`secure = true`: sums of which a site can read only the total."""
