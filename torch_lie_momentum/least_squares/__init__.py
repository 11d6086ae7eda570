"""Sums of squares: `Residuals`, their Jacobians and normal equations. It knows no optimizer."""
