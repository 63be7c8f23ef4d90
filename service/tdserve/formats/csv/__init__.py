"""CSV and its kin, as spreadsheets and data frames write them."""
