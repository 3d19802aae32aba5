"""What differs between RTRS and TRACE, as one object for each."""
