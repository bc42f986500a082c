"""A user's function, known only by what it traces to: how it is traced, compared and run."""
