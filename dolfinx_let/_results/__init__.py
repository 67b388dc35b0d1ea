"""Local fields, their means, and the evidence of their error."""
