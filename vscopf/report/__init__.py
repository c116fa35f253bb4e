"""Every sentence and table that a result prints, made from typed values."""
