"""Who is asking: keys and sign-ins."""
