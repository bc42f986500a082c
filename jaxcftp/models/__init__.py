"""One law per module or package."""
