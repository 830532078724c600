"""Small jobs that several layers share."""
