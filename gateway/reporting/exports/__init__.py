"""A firm's own export as a blotter: maps of its headings and codes, and FIX drop copies."""
