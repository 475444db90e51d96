"""A rough picture of the condensate from the equation alone, before there is a mesh."""
