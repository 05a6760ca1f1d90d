"""The one statistics engine: participants × locations in, corrected p values out."""
