"""The feed handler."""
