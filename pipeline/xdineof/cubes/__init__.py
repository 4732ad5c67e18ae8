"""What the passes work on: fields, records, regions, tiles and layouts."""
