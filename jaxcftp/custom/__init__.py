"""Models made of a user's own functions, and the checks of what those functions promise."""
