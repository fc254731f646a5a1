"""`fsb check`: null tests on a survey's own maps."""
