"""What a custodian checks: the ledger, dry runs, reports and verification."""
