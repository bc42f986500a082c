"""Why coupling from the past is as it is: `python -m experiments.textbook`."""
