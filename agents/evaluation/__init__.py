"""How good a stored policy is: by sampled bounds, beside the true flow, and among finitely many players."""
