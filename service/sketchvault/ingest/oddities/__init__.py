"""What a stored table shows that its file did not mark, for the custodian to look at."""
