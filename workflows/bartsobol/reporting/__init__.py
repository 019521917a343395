"""`report`: `wording` says what was found, `figures` draws it, and `page` lays it out."""
