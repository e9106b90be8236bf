"""The iterations that find a solution. They work on plain vectors, beneath every transform."""
