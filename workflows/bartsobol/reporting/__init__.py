"""`report`: `wording` says what was found, `figures` draws it, and `page.html` lays it out."""
