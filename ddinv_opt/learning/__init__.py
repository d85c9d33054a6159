"""From a log to a model: clean, survey, propose candidates, judge."""
