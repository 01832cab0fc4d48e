"""Users' tables, arrays and observations on their way in and out."""
