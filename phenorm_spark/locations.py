"""The kinds of location that are neither a path nor a URL."""

# Then catalog.schema.name, or catalog.schema for all of a schema's tables.
CATALOG = "table:"
# Then the name of a DataFrame that a program gave. Alone, it is a folder that holds nothing else.
FRAME = "dataframe:/"
