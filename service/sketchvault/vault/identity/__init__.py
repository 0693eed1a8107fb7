"""Who is asking: keys, people from an identity provider, and the console's sign-ins."""
