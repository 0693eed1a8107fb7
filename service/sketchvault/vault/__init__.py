"""The use cases. The only code that reads stored rows on behalf of an analyst."""
