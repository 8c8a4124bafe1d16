"""The workers as the master sees them: finding them, talking to them, giving them slots."""
