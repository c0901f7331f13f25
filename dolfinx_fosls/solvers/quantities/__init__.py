"""Numbers that a user asks of a solution, each with an error bar."""
