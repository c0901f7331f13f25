"""From residuals to losses."""
