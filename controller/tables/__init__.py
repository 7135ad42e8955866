"""The readers behind `flexhost.controller.table`: column labels, delimited text and array files."""
