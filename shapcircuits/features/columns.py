COLUMN_KINDS: tuple = ()
