"""The papers' methods on their own problems, beside their figures and their peers."""
