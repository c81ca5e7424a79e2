"""Results that a user brings: tables, their match to the runs, and corrections."""
