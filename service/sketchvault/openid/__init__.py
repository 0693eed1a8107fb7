"""Talking to an OpenID Connect provider, for the server and the client alike."""
