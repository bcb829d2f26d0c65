"""Models made from models, and the lineage by which they are made again."""
