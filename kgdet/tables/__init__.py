"""Tables in text, as solvers, instruments and spreadsheets write them."""
