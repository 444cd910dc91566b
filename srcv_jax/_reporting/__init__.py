"""What users are told: errors for bad input, progress, and numbers with their error bars."""
