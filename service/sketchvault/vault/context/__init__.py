"""What every use case starts from: the open installation, an actor's access, and designs on a version."""
