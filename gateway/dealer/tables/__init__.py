"""The queries of a spool's reports and replies, on which `Spool` builds."""
