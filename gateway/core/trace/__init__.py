"""TRACE's rules. Sections are those of "Subscriber Requirements for CTCI", version 1.9."""
