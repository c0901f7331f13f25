"""From stated residuals to compiled forms."""
