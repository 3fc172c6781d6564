"""Tables that answer questions about finished studies."""
