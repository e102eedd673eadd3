"""The databases that are upgraded, and how they are compared before and after."""
