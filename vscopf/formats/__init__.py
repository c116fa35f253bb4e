"""Network files in and out. `catalogue` lists the formats, and loads each when a file needs it."""
