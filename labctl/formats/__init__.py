"""Text, tables and arrays as other programs save them. Nothing here knows what they mean."""
