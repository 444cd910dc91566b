"""Jumps of an SDE on known dates, such as cash dividends and earnings announcements."""
