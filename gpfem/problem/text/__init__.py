"""Text as people save and paste it, and the wording of errors."""
