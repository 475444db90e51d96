"""The descent methods, their stopping rule, and the journal that they run in."""
