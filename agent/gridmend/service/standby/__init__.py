"""Active and standby: which agent commands a site, and how the next one learns what it knew."""
