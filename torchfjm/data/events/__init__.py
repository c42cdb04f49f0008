"""The follow-up: one event or its interval, competing causes, transitions or recurrences."""
