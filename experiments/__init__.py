"""Programs that show the library at work, and check it against known answers."""
