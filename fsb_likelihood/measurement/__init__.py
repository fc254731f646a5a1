"""From a user's configuration and maps to a SACC file."""
