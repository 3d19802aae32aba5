"""Sites whose feed is another's: a recorded day's (`playback`), or a live one's (`upstream`)."""
