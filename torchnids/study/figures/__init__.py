"""Pictures of what a fit found, as the bytes of a PNG, SVG or PDF file."""
