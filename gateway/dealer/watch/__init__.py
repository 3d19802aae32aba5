"""`rtrs-dealer watch`: sends the exports in a folder as they appear or grow."""
