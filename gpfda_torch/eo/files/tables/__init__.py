"""Tables as people and spreadsheets write them: their text, columns, numbers and dates."""
