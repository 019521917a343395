"""One module for each foreign format. `recognise` chooses among them by content."""
