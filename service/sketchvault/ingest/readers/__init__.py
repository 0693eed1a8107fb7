"""One file a format. `formats` picks among them."""
