"""What analysts take away: download formats, and code that fits them."""
