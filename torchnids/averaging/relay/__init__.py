"""One agent steps by a mean gradient that is some exchanges old, so that nobody waits for a link."""
