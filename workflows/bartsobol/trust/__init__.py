"""Every warning about a result: when it fires, its words and its remedy."""
